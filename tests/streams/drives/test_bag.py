"""ROS bags and MCAP files."""

import json
import shutil
import signal
import sys

import cv2
import numpy as np
import pytest
from PIL import Image

from gold_seg.cli import main
from gold_seg.errors import UserError
from gold_seg.paths import ASSETS, CONFIGS
from gold_seg.runs.loop import Run
from gold_seg.streams.base import Sample, Unreadable
from tests.streams.drives.bags import (
    DEEP,
    GREY,
    ORANGE,
    RGB,
    assert_numbered,
    compressed,
    mosaic,
    numbered,
    raw,
    semi_planar,
    typesys,
    write,
)
from tests.streams.drives.videos import drive, label_folder


@pytest.mark.parametrize(
    ("name", "options", "inside"),
    [
        *(("a.bag", {"compression": kind}, "") for kind in (None, "BZ2", "LZ4")),
        *(("a", {"compression": kind}, "") for kind in (None, "STORAGE", "MESSAGE", "FILE")),
        ("a", {}, "a.mcap"),
        ("a", {"compression": "MESSAGE"}, "a.mcap"),
        ("a", {"compression": "FILE"}, "a.mcap.zstd"),
        ("a", {"storage": "SQLITE3"}, ""),
        ("a", {"storage": "SQLITE3"}, "a.db3"),
    ],
)
def test_each_container_plays_in_order_from_any_position(tmp_path, name, options, inside):
    (tmp_path / "new").mkdir()
    write(tmp_path / "new" / name, numbered(), **options)
    path = (tmp_path / "new").rename(tmp_path / "run #3, 50% ü") / name / inside
    stream = drive(path, labels=label_folder(tmp_path / "labels", 6))
    assert_numbered(stream)
    assert stream.describe().items() >= {"kind": "bag", "topic": "/camera"}.items()


def test_the_parts_of_a_split_bag_play_as_one(tmp_path):
    for number, first in ((2, 0), (10, 3)):
        write(tmp_path / f"drive_{number}.bag", numbered(3, first))
    shutil.copy(tmp_path / "drive_2.bag", tmp_path / "drive_2.orig.bag")
    assert_numbered(drive(tmp_path))
    Image.fromarray(RGB).save(tmp_path / "frame.png")
    assert sorted(drive(tmp_path).describe()["drives"].values()) == [1, 6]


(NV12, FROM_NV12), (NV21, FROM_NV21) = semi_planar(RGB, "nv12"), semi_planar(RGB, "nv21")
# The same pixels with a colour pair for each.
NV24 = np.vstack([NV12[:32], NV12[32:].reshape(16, 24, 2).repeat(2, axis=0).repeat(2, axis=1).reshape(64, 48)])
NV24_PADDED = np.concatenate(
    [np.pad(NV24[:32], ((0, 0), (0, 4))), np.pad(NV24[32:].reshape(32, 96), ((0, 0), (0, 8)))], None
)
ENCODINGS = {
    "nv12": (raw(NV12, "nv12", height=32), FROM_NV12),
    "nv12, padded": (raw(NV12, "NV12", 16, height=32), FROM_NV12),
    "nv12, both planes in the height": (raw(NV12, "nv12"), FROM_NV12),
    "nv12, both planes in the step": (raw(NV12, "nv12", height=32, step=72), FROM_NV12),
    "nv12, planes padded": (
        raw(NV12[[*range(32), *[0] * 32, *range(32, 48), *[0] * 16]], "nv12", height=32),
        FROM_NV12,
    ),
    "nv12 in a png": (compressed(NV12, "nv12; png compressed "), FROM_NV12),
    "nv21": (raw(NV21, "nv21", height=32), FROM_NV21),
    "nv24": (raw(NV24, "nv24", height=32), FROM_NV12),
    "nv24, padded": (raw(NV24, "nv24", height=32, step=52, data=NV24_PADDED), FROM_NV12),
    "tiff of rgb8": (compressed(RGB[..., ::-1], "rgb8; tiff compressed ", "TIFF"), RGB),
    "tiff of bgr8": (compressed(RGB, "bgr8; tiff compressed ", "TIFF"), RGB),
    "a mosaic made grey": (compressed(RGB[..., 0], "bayer_rggb8; jpeg compressed mono8"), GREY),
    "rgb8, padded": (raw(RGB, padding=5), RGB),
    "rgb8 without a step": (raw(RGB, step=0), RGB),
    "bgr8": (raw(RGB[..., ::-1], "bgr8"), RGB),
    "8UC3": (raw(RGB[..., ::-1], "8UC3"), RGB),
    "rgba8": (raw(RGB[..., [0, 1, 2, 0]], "rgba8"), RGB),
    "bgra8": (raw(RGB[..., [2, 1, 0, 0]], "bgra8"), RGB),
    "rgb16": (raw(DEEP, "rgb16"), RGB),
    "mono8": (raw(RGB[..., 0], "mono8", 16), GREY),
    "mono16, padded oddly": (raw(DEEP[..., 0], "mono16", 3), GREY),
    "mono16, big-endian": (raw(DEEP[..., 0].astype(">u2"), "mono16"), GREY),
    **{each: (raw(mosaic(each), f"bayer_{each}8", 2), ORANGE) for each in ("rggb", "bggr", "gbrg", "grbg")},
    "bayer16": (raw(mosaic("grbg").astype(np.uint16) * 257, "bayer_grbg16"), ORANGE),
    "uyvy": (raw(np.tile(np.uint8([[69, 135], [179, 135]]), (32, 24, 1)), "yuv422"), ORANGE),
    "yuyv": (raw(np.tile(np.uint8([[135, 69], [135, 179]]), (32, 24, 1)), "yuv422_yuy2"), ORANGE),
    "jpeg": (compressed(ORANGE, "jpeg", "JPEG"), ORANGE),
    "png": (compressed(RGB, "rgb8; png compressed bgr8"), RGB),
    "png stored as rgb": (compressed(RGB[..., ::-1], "rgb8; png compressed rgb8"), RGB),
    "png of 16 bits": (compressed(DEEP[..., 0], "mono16; png compressed "), GREY),
    "png of a mosaic": (compressed(mosaic("rggb"), "bayer_rggb8; png compressed "), ORANGE),
}


@pytest.mark.parametrize("name", ENCODINGS)
def test_each_encoding_gives_its_rgb(tmp_path, name):
    message, expected = ENCODINGS[name]
    for path in (tmp_path / "a.bag", tmp_path / "a"):
        (sample,) = drive(write(path, [message])).read()
        assert sample.image.dtype == np.uint8 and sample.image.flags.writeable and sample.image.shape == RGB.shape
        lossy = name in ("jpeg", "uyvy", "yuyv") or name.startswith("nv")
        assert np.abs(sample.image.astype(int) - expected).max() <= (1 if lossy else 0)


@pytest.mark.parametrize("encoding", ["mono16", "16UC1", "mono12", "rgb16"])
@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_a_sensors_bits_are_found_from_the_whole_drive(tmp_path, encoding, bits):
    expected, day = (RGB, DEEP) if encoding == "rgb16" else (GREY, DEEP[..., 0])
    day = day >> (16 - bits)
    stream = drive(write(tmp_path / "a", [raw(day >> 4, encoding), raw(day, encoding)]))
    assert [sample.image.tolist() for sample in stream.read()] == [(expected >> 4).tolist(), expected.tolist()]
    assert (f"use {bits} of their 16 bits" in stream.notice) == (bits < 16)


def test_a_thermal_band_is_stretched_or_given(tmp_path):
    band = 29_000 + 2 * RGB[..., 0].astype(np.uint16)
    band[0, 0] = 65535  # a stuck pixel
    path = write(tmp_path / "a", [raw(band, "mono16")])
    chosen, given = drive(path), drive(path, pixel_range=[29_000, 29_511])
    assert "narrow band" in chosen.notice and not given.notice and given.describe()["pixel_range"] == [29_000, 29_511]
    assert np.abs(next(chosen.read()).image[1:].astype(int) - GREY[1:]).max() <= 2
    assert np.array_equal(next(given.read()).image[1:], GREY[1:]) and next(given.read()).image[0, 0, 0] == 255
    assert "no effect" in drive(write(tmp_path / "b", numbered()), pixel_range=[0, 9]).notice
    with pytest.raises(UserError, match="must be LOW,HIGH"):
        drive(path, pixel_range=[9, 9])


def test_a_frame_that_leaves_the_range_is_warned_of_once(tmp_path, caplog):
    messages = [raw(np.full((8, 8), level, np.uint16), "mono16") for level in (500, 5000, 6000)]
    frames = drive(write(tmp_path / "a", messages), pixel_range=[1, 1001]).read()
    assert [next(frames) and caplog.text.count("is clipped") for _ in range(3)] == [0, 1, 1]


def test_bare_planes_take_their_size_from_camera_info_or_their_rows(tmp_path):
    def bare(planes):
        return "CompressedImage", {"format": "nv12", "data": planes.ravel()}

    smooth = cv2.resize(RGB[:4, :6], (48, 32), interpolation=cv2.INTER_CUBIC)
    planes, expected = semi_planar(smooth, "nv12")
    stream = drive(write(tmp_path / "a", [bare(planes)]))
    assert "48×32" in stream.notice and np.abs(next(stream.read()).image.astype(int) - expected).max() <= 1
    noise = np.random.default_rng(0).integers(0, 256, planes.shape, np.uint8)
    with pytest.raises(UserError, match="no CameraInfo"):
        drive(write(tmp_path / "b", [bare(noise)]))
    region = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE).types["sensor_msgs/msg/RegionOfInterest"](0, 0, 0, 0, 0)
    info = {"height": 32, "width": 48, "distortion_model": "", "binning_x": 0, "binning_y": 0, "roi": region}
    info |= {"d": np.zeros(0), "k": np.zeros(9), "r": np.zeros(9), "p": np.zeros(12)}
    stream = drive(write(tmp_path / "c", {"/a/image": [bare(noise)], "/a/camera_info": [("CameraInfo", info)]}))
    assert not stream.notice and next(stream.read()).image.shape == RGB.shape


def test_several_cameras_take_turns_in_time(tmp_path):
    path = write(
        tmp_path / "a", {"/left/image": numbered(3), "/right/image": numbered(2, 3), "/Left_image": numbered(1)}
    )
    (tmp_path / "labels").mkdir()
    label_folder(tmp_path / "labels/left_image", 3), label_folder(tmp_path / "labels/right", 2)
    stream = drive(path, topic=["right/image", "/left/image", "/Left_image"], labels=str(tmp_path / "labels"))
    right, left, third = stream.cameras
    expected = [(right, "right_image/000000", 3, 0), (left, "left_image/000000", 0, 0)]
    expected += [(third, "Left_image-3/000000", 0, None), (right, "right_image/000001", 4, 1)]
    expected += [(left, "left_image/000001", 1, 1), (left, "left_image/000002", 2, 2)]
    assert (right, stream.length, stream.rate) == (
        "/right/image",
        6,
        20,
    ) and "/Left_image is not scored" in stream.notice
    for start in range(7):
        for sample, (camera, name, shift, label) in zip(stream.read(start), expected[start:], strict=True):
            assert (sample.camera, sample.name, None if sample.label is None else sample.label.max()) == (
                camera,
                name,
                label,
            )
            assert np.array_equal(sample.image, np.roll(RGB, shift, axis=0))
    alone = next(drive(path, topic=["/left/image"]).read())
    assert (alone.camera, alone.name) == (None, "000000")
    with pytest.raises(UserError, match="twice"):
        drive(path, topic=["/left/image", "left/image"])
    with pytest.raises(UserError, match="a subfolder for each camera: left_image, right_image"):
        drive(path, topic=[left, right], labels=str(tmp_path / "labels/right"))


def test_cameras_in_files_of_their_own_are_interleaved(tmp_path):
    for side in ("left", "right"):
        write(tmp_path / f"{side}.bag", {f"/{side}": numbered(2)})
    assert [sample.camera for sample in drive(tmp_path, topic=["left", "right"]).read()] == ["/left", "/right"] * 2


def test_several_topics_are_listed(tmp_path):
    path = write(tmp_path / "a", {"/left": numbered(2), "/right": [compressed(RGB, "png")], "/silent": []})
    listed = r"--topic: /left \(2 frames\), /right \(1 frames\)\.$"
    for topic, fault in ((None, "several image topics"), ("/notes", "no images on the topic /notes")):
        with pytest.raises(UserError, match=f"{fault}.*{listed}"):
            drive(path, topic=topic)
    left, right = drive(path, topic="/left"), drive(path, topic="right")
    assert (left.length, right.length) == (2, 1) and left.fingerprint() != right.fingerprint()


@pytest.mark.parametrize("name", ["a", "a.bag"])
def test_a_damaged_message_is_skipped_and_later_labels_still_fit(tmp_path, name):
    messages = [raw(RGB), b"\0\1\0\0rubbish", raw(RGB, height=33), raw(RGB[:1, :1], width=0), raw(RGB)]
    items = list(drive(write(tmp_path / name, messages), labels=label_folder(tmp_path / "labels", 5)).read())
    assert [type(item) for item in items] == [Sample, Unreadable, Unreadable, Unreadable, Sample]
    assert "Frame 2 of /camera" in items[2].reason and (items[4].label == 4).all()


def test_a_damaged_part_loses_only_its_own_frames(tmp_path):
    damaged = write(tmp_path / "0.bag", numbered(3), compression="BZ2")
    damaged.write_bytes(damaged.read_bytes().replace(b"BZh9", b"????"))
    write(tmp_path / "1.bag", numbered(3, 3))
    items = list(drive(tmp_path, labels=label_folder(tmp_path / ".labels", 6)).read())
    assert [type(item) for item in items] == [Unreadable] * 3 + [Sample] * 3
    assert "damaged" in items[0].reason and (items[3].label == 3).all()


@pytest.mark.parametrize(
    ("messages", "fault"),
    [
        ([], "no message of the type"),
        ([raw(RGB[..., 0].astype(np.float32), "32FC1")], "encoding '32FC1'"),
        ([compressed(RGB, "16UC1; compressedDepth png")], "These are read: JPEG"),
        ([raw(RGB, width=20_000)], "past the limit"),
    ],
)
def test_what_holds_no_frames_is_refused_up_front(tmp_path, messages, fault):
    with pytest.raises(UserError, match=fault):
        drive(write(tmp_path / "a", messages))


@pytest.mark.parametrize(("name", "remedy"), [("a.bag", "rosbag reindex"), ("a/a.mcap", "mcap recover")])
@pytest.mark.parametrize("kept", [0, 10, 4500])
def test_a_cut_off_bag_names_its_repair(tmp_path, name, remedy, kept):
    write(tmp_path / name.split("/")[0], numbered())
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:kept])
    with pytest.raises(UserError, match=f"{name} cannot be read as a bag.*{remedy}"):
        drive(tmp_path / name)


def test_other_mistakes_are_named(tmp_path, monkeypatch):
    path = write(tmp_path / "a", numbered(), compression="MESSAGE")
    with pytest.raises(UserError, match=r"6 frames, but .* 5 labels"):
        drive(path, labels=label_folder(tmp_path / "labels", 5))
    with pytest.raises(UserError, match="--topic goes with a ROS bag"):
        drive(tmp_path / "labels", topic="/camera")
    monkeypatch.setitem(sys.modules, "gold_seg.streams.drives.bag_camera", None)
    with pytest.raises(UserError, match=r"\[ros\]"):
        drive(path)


@pytest.mark.slow
def test_a_resumed_run_on_a_bag_equals_one_on_its_frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a", {"/left": numbered(4), "/right": numbered(1)})
    (tmp_path / "frames").mkdir()
    for index in range(4):
        Image.fromarray(np.roll(RGB, index, axis=0)).save(f"frames/frame{index + 1}.png")
    words = ["test", "--model", str(CONFIGS / "_base_/models/builtin.py"), "--checkpoint", str(ASSETS / "street.pth")]
    words += ["--labels", label_folder(tmp_path / "labels", 4), "--method", "tent"]
    on_bag = [*words, "--input", "a/a.mcap", "--topic", "/left", "--work-dir", "bag"]
    step = Run.step
    with monkeypatch.context() as patch:
        patch.setattr(Run, "step", lambda *arguments: (step(*arguments), signal.raise_signal(signal.SIGINT)))
        assert main(on_bag) == 130
    assert main([*on_bag, "--resume"]) == 0 and main([*words, "--input", "frames", "--work-dir", "folder"]) == 0
    bag, folder = (json.loads((tmp_path / name / "results.json").read_text()) for name in ("bag", "folder"))
    assert bag["frames"] == 4 and bag["iou"] == folder["iou"] and bag["miou"] > 0
