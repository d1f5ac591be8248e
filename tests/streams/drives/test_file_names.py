"""Frames, masks, lists and class folders as people really name and save them."""

import numpy as np
import pytest
from PIL import Image

from gold_seg.errors import UserError
from gold_seg.streams.drives.opening import DriveSettings, open_drive
from gold_seg.streams.image_files import list_images
from gold_seg.streams.image_sets.user_images import class_order, open_own

MASK = np.tile(np.array([0, 1], np.uint8), (16, 8))
PHOTO = np.random.default_rng(0).integers(0, 256, (16, 16, 3), dtype=np.uint8)
TWO = [(10, 20, 30), (200, 0, 0)]


def write(folder, files):
    for name, pixels in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / name)


def drive(palette=TWO, **settings):
    return open_drive(DriveSettings(**settings), ["a"] * len(palette), palette)


@pytest.mark.parametrize(
    "stems",
    [
        ["17.05", "17.1", "17.15", "18", "18.0001"],
        ["cam_9.5_left", "cam_9.75_left", "cam_10.125_left"],
        ["12-30-05.25", "12-30-05.5", "12-30-06.0"],
        ["3.2", "3.9", "3.10", "3.11"],
        ["2024.1.9", "2024.1.15", "2024.2.1"],
    ],
)
def test_numbers_with_a_point_are_played_in_order(tmp_path, stems):
    for stem in stems:
        (tmp_path / f"{stem}.png").touch()
    assert [path.stem for path in list_images(tmp_path)] == stems


@pytest.mark.parametrize(
    "frame, mask",
    [
        ("{}.png", "{}_mask.png"),
        ("{}.jpg", "{}.png"),
        ("{}.jpg", "{}-Label.png"),
        ("{}_img.png", "{}_seg.png"),
        ("image_{}.png", "mask_{}.png"),
        ("sub/{}_leftImg8bit.png", "sub/{}_gtFine_labelTrainIds.png"),
    ],
)
def test_masks_may_lie_beside_their_frames(tmp_path, frame, mask):
    write(tmp_path, {frame.format(1): PHOTO, frame.format(2): PHOTO, mask.format(1): MASK, mask.format(2): 1 - MASK})
    labels = [sample.label for sample in drive(input=str(tmp_path), labels=str(tmp_path)).read()]
    assert np.array_equal(labels, [MASK, 1 - MASK])
    unscored = drive(input=str(tmp_path))
    assert unscored.length == 2 and "taken for labels" in unscored.notice


def test_frames_are_not_taken_for_masks(tmp_path):
    write(tmp_path, dict.fromkeys(["1_l.png", "1_r.png", "2.jpg", "2.png", "seg_3.png"], PHOTO))
    assert drive(input=str(tmp_path)).length == 5
    with pytest.raises(UserError, match="a folder each"):
        drive(input=str(tmp_path), labels=str(tmp_path))


@pytest.mark.parametrize(
    "stored, palette, expected",
    [
        (MASK * 255, TWO, MASK),
        (MASK > 0, TWO, MASK),
        (MASK.astype(np.uint16) * 65535, TWO, MASK),
        (np.dstack([MASK * 255] * 3), TWO, MASK),
        (MASK * 255, [(255, 255, 255), (0, 0, 0)], 1 - MASK),
        (MASK * 127 + 128, [(0, 0, 0), (128, 128, 128), (255, 255, 255)], MASK + 1),
        (MASK * 254 + 1, TWO, MASK * 254 + 1),
    ],
)
def test_white_is_a_class_where_it_cannot_mean_unlabelled(tmp_path, stored, palette, expected):
    write(tmp_path, {"images/0.png": PHOTO, "labels/0.png": stored})
    (sample,) = drive(palette, input=str(tmp_path / "images"), labels=str(tmp_path / "labels")).read()
    assert np.array_equal(sample.label, expected)


def test_a_rare_white_mask_is_found_past_the_checked_sample(tmp_path, monkeypatch):
    monkeypatch.setattr("gold_seg.streams.labels.reader._CHECKED_PIXELS", 1)
    for index in range(9):
        write(tmp_path, {f"images/{index}.png": PHOTO, f"labels/{index}.png": MASK * (255 if index == 2 else 0)})
    folders = dict(input=str(tmp_path / "images"), labels=str(tmp_path / "labels"))
    assert np.array_equal(next(drive(**folders).read(2)).label, MASK)
    assert np.array_equal(next(drive(**folders, label_format="ids").read(2)).label, MASK * 255)


@pytest.mark.slow
def test_a_list_file_is_read_however_it_was_saved_and_named_when_it_is_wrong(tmp_path):
    write(tmp_path, {"images/a.png": PHOTO, "images/b.png": PHOTO, "labels/a.png": MASK, "labels/b.png": MASK})
    dataset = dict(type="BaseSegDataset", data_root=str(tmp_path), img_suffix=".png", ann_file="val.txt")
    dataset["data_prefix"] = dict(img_path="images", seg_map_path="labels")
    for text, encoding in (("b\n\na\n\n", "utf-8"), ("b \r\na", "utf-8-sig"), ("b.png\na.png\n", "utf-16")):
        (tmp_path / "val.txt").write_bytes(text.encode(encoding))
        assert [sample.name for sample in drive(dataset=[dataset]).read()] == ["b", "a"]
    (tmp_path / "val.txt").write_text("a\nc\n")
    with pytest.raises(UserError, match=r"c\.png, which .*val\.txt lists"):
        drive(dataset=[dataset])


def test_class_folders_are_held_against_the_models_classes(tmp_path):
    def labels(classes):
        images = open_own(str(tmp_path), classes)
        return {images[index].name.split("/")[1]: images[index].label for index in range(len(images))}

    write(tmp_path, {"fog/ant/0.png": PHOTO, "fog/cat/0.png": PHOTO, "rain/cat/0.png": PHOTO})
    with pytest.raises(UserError, match="2 class folders and the model has 3"):
        class_order(str(tmp_path), ["0", "1", "2"])
    assert labels(class_order(str(tmp_path), ["cat", "bee", "ant"])) == {"ant": 2, "cat": 0}
    for name in ("bee", ".ipynb_checkpoints"):
        (tmp_path / "rain" / name).mkdir()
    assert labels(class_order(str(tmp_path), ["0", "1", "2"])) == labels(()) == {"ant": 0, "cat": 2}


def test_folders_that_count_from_one_need_data_classes(tmp_path):
    write(tmp_path, {"01/0.png": PHOTO, "02/0.png": PHOTO})
    with pytest.raises(UserError, match=r"data\.classes=1,2"):
        class_order(str(tmp_path), ["0", "1"])
    images = open_own(str(tmp_path), ["1", "2"])
    assert {images[index].name: images[index].label for index in range(2)} == {"01/0.png": 0, "02/0.png": 1}
