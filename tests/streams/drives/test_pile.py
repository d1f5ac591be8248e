"""Several inputs, folders of drives, and looking through them."""

import json

import av
import numpy as np
import pytest

from gold_seg.carla_classes import CLASSES, PALETTE
from gold_seg.errors import UserError
from gold_seg.streams.combined import Rounds, chain_parts
from gold_seg.streams.drives import bag_camera, folder, video
from gold_seg.streams.drives.opening import DriveSettings, open_drive
from tests.streams.drives.bags import RGB, numbered, write
from tests.streams.drives.frames import save
from tests.streams.drives.videos import COUNT, film

TOPICS = ["/front", "/rear"]


def drives(*inputs, labels=None, most=None, **settings):
    labels = labels and [str(each) for each in (labels if isinstance(labels, list) else [labels])]
    return open_drive(DriveSettings(list(map(str, inputs)), labels, **settings), CLASSES, PALETTE, most=most)


def label(root, value, *names):
    save(root, *names, pixels=np.full(RGB.shape[:2], value, np.uint8))


def labels_of(stream):
    return {sample.name: int(sample.label.max()) for sample in stream.read() if sample.label is not None}


@pytest.fixture
def card(tmp_path):
    root = tmp_path / "card"
    save(root, "monday/images/0.png", "monday/images/1.png", "tuesday/0.png", pixels=RGB)
    film(root / "clip10.mp4"), film(root / "clip2.MOV", "mpeg4")
    write(root / "rig", {"/front": numbered(4), "/rear": numbered(4, 4)})
    return root


def test_a_mixed_folder_is_its_drives_in_natural_order(card):
    stream = drives(card, topic=TOPICS)
    lengths = {"clip2": COUNT, "clip10": COUNT, "monday": 2, "rig": 8, "tuesday": 1}
    assert list(stream.describe()["drives"].items()) == list(lengths.items()) and not stream.notice
    samples = list(stream.read())
    assert [each.drive for each in samples] == [name for name, count in lengths.items() for _ in range(count)]
    assert {"clip2/000003", "monday/0", "rig/rear/000001", "tuesday/0"} < {each.name for each in samples}
    assert {each.camera for each in samples} == {None, *stream.cameras} and len({each.name for each in samples}) == 35
    apart = [sample for drive in stream.drives().values() for sample in drive.read()]
    for other in (apart, [*samples[:25], *stream.read(25)], [sample for _, sample in stream.pick(range(35))]):
        for one, two in zip(samples, other, strict=True):
            assert (one.name, one.drive) == (two.name, two.drive) and np.array_equal(one.image, two.image)


def test_inputs_get_the_least_name_that_tells_them_apart_in_any_order(tmp_path):
    folders = ["day/images", "a/night", "b/Night", "clip"]
    save(tmp_path, *(f"{name}/0.png" for name in folders))
    inputs = [*(tmp_path / name for name in folders), film(tmp_path / "clip.mp4")]
    names = list(drives(*inputs).drives())
    assert names[:3] == ["day", "a-night", "b-Night"] and len(set(names)) == 5
    assert list(drives(*inputs[::-1]).drives()) == names[::-1]
    assert [each.domain for each in drives(*inputs, most=1).read()] == names
    with pytest.raises(UserError, match="read twice"):
        drives(tmp_path / "a", tmp_path / "a/night")


def test_what_is_passed_over_is_said(card):
    (card / "clip11.mp4").write_bytes(b"cut off"), (card / "photo.heic").touch()
    write(card / "imu.bag", {"/other": numbered(1)})
    save(card, "clip10.jpg", "run/gallery/0.jpg"), (card / "run/frames.jsonl").touch()
    stream = drives(card, topic=TOPICS)
    assert stream.length == 35 and all(name in stream.notice for name in ("clip11.mp4", "photo.heic", "imu.bag"))
    save(card, "preview.png")
    assert "3 images in its subfolders" in drives(card, topic=TOPICS).notice
    with pytest.raises(UserError, match=r"clip11\.mp4 cannot be read"):
        drives(card / "clip10.mp4", card / "clip11.mp4")


def test_topics_apply_to_the_bags_that_have_them(card, tmp_path):
    stream = drives(card, write(tmp_path / "one.bag", {"/rear": numbered(2)}), topic=TOPICS)
    assert [each.camera for each in stream.drives()["one"].read()] == ["/rear"] * 2 and "/front" in stream.notice
    with pytest.raises(UserError, match="no images on the topic /rare"):
        drives(card, topic=["/front", "/rare"])
    with pytest.raises(UserError, match="several image topics"):
        drives(card)


def test_bags_of_other_days_are_other_drives(tmp_path):
    for name, second in {"a_0": 0, "a_1": 1, "b_0": 9000}.items():
        write(tmp_path / f"{name}.bag", numbered(2), second=second)
    assert drives(tmp_path).describe()["drives"] == {"a_0": 4, "b_0": 2}


@pytest.mark.parametrize("name", ["monday", "monday_gt", "labels-monday", "Monday/labels", "2024/monday_masks"])
def test_a_frame_never_takes_another_drives_label(tmp_path, name):
    save(tmp_path, "images/monday/0.png", "images/tuesday/0.png", pixels=RGB)
    label(tmp_path, 3, f"labels/{name}/0.png")
    for inputs in ([tmp_path / "images"], [tmp_path / "images/monday", tmp_path / "images/tuesday"]):
        with pytest.raises(UserError, match=r"tuesday/0\.png has no label.*partial_labels"):
            drives(*inputs, labels=tmp_path / "labels")
        assert labels_of(drives(*inputs, labels=tmp_path / "labels", partial_labels=True)) == {"monday/0": 3}


def test_labels_that_fit_two_drives_or_one_that_was_not_given(tmp_path):
    save(tmp_path, "images/monday/0.png", "images/tuesday/0.png", pixels=RGB)
    label(tmp_path, 3, "flat/0.png", "apart/monday/0.png")
    assert "scores both" in drives(tmp_path / "images", labels=tmp_path / "flat").notice
    with pytest.raises(UserError, match="fits both"):
        drives(tmp_path / "images", labels=tmp_path / "flat", partial_labels=True)
    with pytest.raises(UserError, match="has no label"):
        drives(tmp_path / "images/tuesday", labels=tmp_path / "apart")


def test_each_input_may_have_its_own_labels(tmp_path):
    save(tmp_path, "a/0.png", "b/0.png", pixels=RGB), label(tmp_path, 1, "x/0.png"), label(tmp_path, 2, "y/0.png")
    inputs, labels = [tmp_path / "a", tmp_path / "b"], [tmp_path / "x", tmp_path / "y"]
    assert labels_of(drives(*inputs, labels=labels)) == {"a/0": 1, "b/0": 2}
    with pytest.raises(UserError, match="one for each"):
        drives(inputs[0], labels=labels)


@pytest.mark.parametrize("several", [False, True])
def test_masks_under_the_samples_names_are_read_back(card, tmp_path, several):
    save(card, "tuesday/0.jpg", "clip2/0.png", pixels=RGB)
    inputs = sorted(card.iterdir()) if several else [card]
    written = {sample.name: index % 14 for index, sample in enumerate(drives(*inputs, topic=TOPICS).read())}
    for name, value in written.items():
        label(tmp_path / "predictions", value, f"{name}.png")
    assert labels_of(drives(*inputs, topic=TOPICS, labels=tmp_path / "predictions")) == written


def test_a_few_frames_of_any_kind_may_have_labels(card, tmp_path):
    wanted = {"clip2/000005": 1, "monday/1": 2, "rig/rear/000002": 3}
    for name, value in (wanted | {"monday/7": 4}).items():
        label(tmp_path / "labels", value, f"{name}.png")
    stream = drives(card, topic=TOPICS, labels=tmp_path / "labels", partial_labels=True)
    assert labels_of(stream) == wanted and "1 labels such as" in stream.notice
    assert [sample.name for _, sample in stream.pick(stream.labelled_positions())] == list(wanted)
    assert [name for name, drive in stream.drives().items() if drive.labelled] == ["clip2", "monday", "rig"]
    label(tmp_path / "labels", 1, "clip2/000012.png")
    with pytest.raises(UserError, match=r"000012\.png fits no frame"):
        drives(card, topic=TOPICS, labels=tmp_path / "labels", partial_labels=True)


def test_a_few_labels_may_be_drawn_in_one_file(card, tmp_path):
    names = ["clip10/000004.png", "tuesday/0.png"]
    coco = {
        "images": [{"id": index, "file_name": name} for index, name in enumerate(names)],
        "annotations": [{"image_id": n, "category_id": 1, "segmentation": [[0, 0, 9, 0, 9, 9]]} for n in (0, 1)],
        "categories": [{"id": 1, "name": "road"}],
    }
    (tmp_path / "coco.json").write_text(json.dumps(coco))
    stream = drives(card, topic=TOPICS, labels=tmp_path / "coco.json", partial_labels=True)
    assert list(labels_of(stream)) == ["clip10/000004", "tuesday/0"]


def test_skimming_takes_each_camera_and_drive_and_decodes_no_other_frame(card, monkeypatch):
    calls = []
    for module, name in ((folder, "read_image"), (video, "_as_displayed"), (bag_camera, "to_eight_bits")):
        own = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, own=own, **k: calls.append(1) or own(*a, **k))
    stream = Rounds(chain_parts({"p": drives(card, topic=TOPICS)}), limit=34)
    samples = list(stream.read())
    calls.clear()
    picked = list(stream.skim(2))
    assert len(picked) == 17 and len(calls) <= 18
    assert [sample.camera for _, sample in picked[-4:]] == TOPICS * 2
    assert all(np.array_equal(samples[at].image, one.image) and samples[at].name == one.name for at, one in picked)
    assert {name: each.length for name, each in stream.drives().items()}.popitem() == ("p/rig", 8)


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.mp4", "libx264", {"x264-params": "keyint=10:scenecut=0"}),
        ("a.ts", "libx264", {"x264-params": "keyint=10:scenecut=0:open-gop=1:b-adapt=0"}),
        ("a.mkv", "libx264", {"x264-params": "keyint=10:scenecut=0:intra-refresh=1"}),
        ("a.mov", "mpeg4", {"g": "10", "bf": "2"}),
        ("a.avi", "libx264", {"g": "10"}),
    ],
)
def test_a_video_gives_the_same_frames_when_it_is_skimmed(tmp_path, monkeypatch, name, codec, options):
    with av.open(str(tmp_path / name), "w") as file:
        track = file.add_stream(codec, 10, options, width=48, height=32)
        for shift in range(90):
            file.mux(track.encode(av.VideoFrame.from_ndarray(np.roll(RGB // 4 + shift, shift, 1), "rgb24")))
        file.mux(track.encode())
    stream = drives(tmp_path / name)
    frames = [sample.image for sample in stream.read()]
    if name == "a.mp4":
        assert [position for position, _ in stream.skim(22)] == [0, 20, 40, 60, 80]
        monkeypatch.setattr(video.VideoStream, "_decode", lambda _: (pytest.fail("decoded all") for _ in "x"))
    for every in (1, 3, 7, 22, 1000):
        picked = dict(stream.skim(every))
        assert len(picked) == -(-90 // every) and all(np.array_equal(frames[at], picked[at].image) for at in picked)
    positions = [8, 9, 19, 21, 58, 89]
    assert np.array_equal([each.image for _, each in stream.pick(positions)], [frames[at] for at in positions])


def test_recordings_that_lost_frames_are_named_through_every_wrapper(card):
    write(card / "imu.bag", {"/other": numbered(1)})
    assert drives(card, topic=TOPICS).incomplete == ()
    cut = write(card / "cut.bag", {"/front": numbered(6)}, second=3600)
    cut.write_bytes(cut.read_bytes()[:-15_000])
    (card / "clip10.mp4").write_bytes((card / "clip10.mp4").read_bytes()[:500])
    stream = Rounds(chain_parts({"a": drives(card, topic=TOPICS)}), 2)
    assert sorted(stream.incomplete) == ["clip10.mp4", "cut.bag"]
