"""Labels in every accepted form give the same class ids."""

import unicodedata

import cv2
import numpy as np
import pytest
from PIL import Image

from gold_seg.carla_classes import CLASSES, PALETTE
from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Unreadable
from gold_seg.streams.drives.opening import DriveSettings, open_drive
from gold_seg.streams.labels.carla_tags import ids_to_tags

# Every class once, above a road.
IDS = np.zeros((6, 15), np.uint8)
IDS[:3] = [*range(14), 255]
# From CARLA's documentation of its semantic segmentation camera, in the order of the classes.
OLD_TAGS = [7, 8, 1, 11, 2, 5, 18, 12, 9, 22, 13, 4, 10, 6]
NEW_TAGS = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 24]
OTHER_PALETTE = [(128, 0, 0), *((index * 9, 200, 40) for index in range(1, 14))]


def look_up(values, ids=IDS):
    table = np.zeros((256, *np.shape(values)[1:]), np.uint8)
    table[: len(values)] = values
    return table[ids]


def in_red(tags):
    return np.dstack([tags, 0 * tags, 0 * tags, 0 * tags + 255])


def indexed(palette, ids=IDS):
    image = Image.fromarray(ids)
    image.putpalette(look_up(palette, np.arange(256)).tobytes())
    return image


def optimised(pixels):
    """As a PNG optimiser leaves it: a palette of the colours in use, in an order of its own."""
    colours, places = np.unique(pixels.reshape(-1, 3), axis=0, return_inverse=True)
    return indexed(colours[::-1], (len(colours) - 1 - places).astype(np.uint8).reshape(pixels.shape[:2]))


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray) and content.ndim == 3 and content.dtype == np.uint16:
        cv2.imwrite(str(path), content)
    else:
        (Image.fromarray(content) if isinstance(content, np.ndarray) else content).save(path)


@pytest.fixture
def drive(tmp_path):
    def open_it(labels, frames=None, palette=PALETTE, **settings):
        labels = labels if isinstance(labels, dict) else {f"{n}.png": label for n, label in enumerate(labels)}
        for name, label in labels.items():
            save(tmp_path / "labels" / name, label)
        for name in frames or labels:
            save(tmp_path / "frames" / name, np.zeros((*IDS.shape, 3), np.uint8))
        settings = DriveSettings(input=str(tmp_path / "frames"), labels=str(tmp_path / "labels"), **settings)
        return open_drive(settings, ["class"] * len(palette), palette)

    return open_it


def assert_labels(stream, *expected):
    labels = [sample.label for sample in stream.read()]
    assert all(label.dtype == np.uint8 for label in labels)
    np.testing.assert_array_equal(labels, expected)


FORMS = {
    "index": IDS,
    "index with alpha": np.dstack([IDS, IDS * 0 + 255]),
    "palette": indexed(PALETTE),
    "palette of other colours": indexed(OTHER_PALETTE),
    "palette of black": indexed([(0, 0, 0)]),
    "palette of a grey ramp": indexed([(index * 18,) * 3 for index in range(14)]),
    "16-bit": IDS.astype(np.uint16),
    "16-bit with 65535": np.where(IDS == 255, 65535, IDS.astype(np.uint16)).astype(np.uint16),
    "16-bit stretched": IDS.astype(np.uint16) * 257,
    "equal channels": np.dstack([IDS] * 3),
    "equal 16-bit channels": np.dstack([IDS] * 3).astype(np.uint16),
    "colours": look_up(PALETTE),
    "colours with alpha": np.dstack([look_up(PALETTE), IDS * 0 + 255]),
    "colours of CARLA 0.9.13": look_up([*PALETTE[:4], (100, 40, 40), *PALETTE[5:9], (145, 170, 100), *PALETTE[10:]]),
    "old tags": in_red(look_up(OLD_TAGS)),
    "new tags": in_red(look_up(NEW_TAGS)),
    "optimised ids": optimised(np.dstack([IDS] * 3)),
    "optimised colours": optimised(look_up(PALETTE)),
    "optimised tags": optimised(in_red(look_up(OLD_TAGS))[..., :3]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_ids(drive, form):
    assert_labels(drive([FORMS[form]]), IDS)


def test_colours_are_the_models_own(drive):
    only_first = IDS * 0
    assert_labels(drive([look_up(OTHER_PALETTE, only_first)], palette=OTHER_PALETTE), only_first)
    assert_labels(drive([look_up(OTHER_PALETTE)], palette=OTHER_PALETTE), IDS)


def test_written_tags_are_carlas():
    np.testing.assert_array_equal(ids_to_tags(IDS), look_up(OLD_TAGS))


@pytest.mark.parametrize(
    "write",
    [lambda ids: look_up(PALETTE, ids), lambda ids: indexed(PALETTE, ids), lambda ids: in_red(look_up(NEW_TAGS, ids))],
)
def test_the_drive_decides_what_a_frame_alone_could_not(drive, write):
    """An unlabelled frame is black, a frame of buildings is grey, and neither then holds ids."""
    maps = [np.full_like(IDS, 255), np.full_like(IDS, 2), IDS]
    assert_labels(drive([write(ids) for ids in maps]), *maps)


def test_a_telling_label_is_found_among_blank_ones(drive):
    maps = [np.full_like(IDS, 255)] * 20
    maps[1] = IDS
    assert_labels(drive([look_up(PALETTE, ids) for ids in maps]), *maps)


@pytest.mark.parametrize(("tags", "name"), [(OLD_TAGS, "carla-old"), (NEW_TAGS, "carla-new")])
def test_an_inferred_numbering_is_announced(drive, tags, name):
    ids = np.where(IDS == 13, 0, IDS).astype(np.uint8)
    stream = drive([in_red(look_up(tags, ids))])
    assert f"read as {name}" in stream.notice and "data.label_format" in stream.notice
    assert_labels(stream, ids)


def test_an_ambiguous_numbering_names_the_option_that_settles_it(drive):
    labels = [in_red(np.full_like(IDS, 8))]
    with pytest.raises(UserError, match=r"labels .*ambiguous.*data\.label_format=carla-old"):
        drive(labels)
    assert_labels(drive(labels, label_format="carla-old"), np.full_like(IDS, CLASSES.index("sidewalk")))
    assert_labels(drive(labels, label_format="carla-new"), np.full_like(IDS, CLASSES.index("traffic sign")))


def test_palette_indices_that_contradict_their_colours_are_announced(drive):
    labels = [indexed(PALETTE[::-1])]
    assert "data.label_format=ids" in drive(labels).notice
    assert_labels(drive(labels, label_format="ids"), IDS)


def test_a_cityscapes_model_reads_carlas_labels(drive):
    palette = [(index, 1, 2) for index in range(19)]
    expected = IDS.copy()
    expected[:3, 11:] = [12, 14, 0, 255]  # rider, truck, road line, unlabelled
    assert_labels(drive([in_red(look_up([*NEW_TAGS[:11], 13, 15, 24]))], palette=palette), expected)
    assert_labels(drive([look_up([*PALETTE[:11], (255, 0, 0), (0, 0, 70), PALETTE[13]])], palette=palette), expected)


def test_real_carla_labels(shared):
    folder = shared / "carla_0.9.14"
    stream = open_drive(DriveSettings(input=str(folder / "images"), labels=str(folder / "labels")), CLASSES, PALETTE)
    assert stream.length == 3
    for sample in stream.read():
        colours = cv2.imread(str(folder / "labels" / f"{sample.name}.png"))[..., ::-1]
        for colour, index in [((128, 64, 128), 0), ((255, 0, 0), 11), ((157, 234, 50), 13), ((81, 0, 81), 255)]:
            assert set(sample.label[(colours == colour).all(-1)]) == {index}


def test_cityscapes_names_and_ids(drive):
    palette = [(index, 1, 2) for index in range(19)]
    raw = look_up([7, 8, 11, 12, 13, 17, 19, 20, 21, 22, 23, 24, 25, 26])
    frames = ["ulm/ulm_000001_000019_leftImg8bit.png"]
    labels = {"labelIds": raw, "color": look_up(PALETTE), "instanceIds": raw}
    labels = {f"ulm/ulm_000001_000019_gtFine_{kind}.png": label for kind, label in labels.items()}
    assert_labels(drive(labels, frames, palette), IDS)
    assert_labels(drive({"ulm/ulm_000001_000019_gtFine_labelTrainIds.png": IDS[::-1]}, frames, palette), IDS[::-1])


@pytest.mark.parametrize(
    ("frame", "label"),
    [
        ("a.JPG", "a.PNG"),
        ("a.jpg", "a.jpg.png"),
        ("a.jpg", "a_gtFine_labelTrainIds.png"),
        ("a_rgb_anon.png", "a_gt_labelTrainIds.png"),
        ("a_leftImg8bit.png", "a.png"),
        ("a.png", "a_L.png"),
        ("a.png", "val/a.tif"),
        ("é.png", unicodedata.normalize("NFD", "é.png")),
    ],
)
def test_a_label_is_found_by_its_frames_name(drive, frame, label):
    assert_labels(drive({label: IDS}, [frame]), IDS)


def test_drives_in_subfolders_keep_their_own_labels(drive):
    with pytest.raises(UserError, match=r"two/0\.png has no label"):
        drive({"one/0.png": IDS}, ["one/0.png", "two/0.png"])
    assert_labels(drive({"two/0.png": IDS[::-1]}), IDS, IDS[::-1])


@pytest.mark.parametrize(
    ("label", "message"),
    [
        (IDS[:, :7], r"17\.png is 7×6 pixels, but its frame .*17\.png is 15×6"),
        (np.full_like(IDS, 14), r"17\.png has ids that the model lacks: 14\."),
        (np.full(IDS.shape, 300, np.uint16), r"17\.png has ids that the model lacks: 300\."),
        (np.full((*IDS.shape, 3), (1, 2, 3), np.uint8), r"17\.png .*colour"),
    ],
)
def test_a_bad_label_is_named_before_the_run(drive, label, message):
    with pytest.raises(UserError, match=message):
        drive([*[IDS] * 17, label, *[IDS] * 12])


def test_a_label_on_its_side_is_named_before_the_run(drive):
    with pytest.raises(UserError, match=r"0\.png is 6×15 pixels"):
        drive([IDS.T])


def test_a_frame_without_a_label_is_named(drive):
    with pytest.raises(UserError, match=r"frames/1\.png has no label in .*labels"):
        drive([IDS], ["0.png", "1.png"])


def test_smoothed_colours_are_refused(drive):
    with pytest.raises(UserError, match=r"0\.png has the colour \(127, 63, 127\)"):
        drive([look_up(PALETTE) - 1])


def test_jpeg_labels_are_refused(drive):
    with pytest.raises(UserError, match=r"0\.jpg is a JPEG"):
        drive({"0.jpg": IDS})


def test_tags_need_a_model_with_their_classes(drive):
    with pytest.raises(UserError, match="the model has 11"):
        drive([in_red(look_up(OLD_TAGS))], palette=PALETTE[:11])


def test_a_label_that_breaks_later_costs_one_frame(drive, tmp_path):
    stream = drive([IDS, IDS])
    (tmp_path / "labels" / "0.png").write_bytes(b"")
    assert [type(item) for item in stream.read()] == [Unreadable, Sample]
