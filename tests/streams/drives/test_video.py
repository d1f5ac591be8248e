"""Video files and cameras."""

import struct

import av
import cv2
import numpy as np
import pytest

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Unreadable
from tests.streams.drives.videos import COUNT, drive, film, label_folder, picture


def assert_shows(image, expected):
    assert image.shape == expected.shape and np.abs(image.astype(int) - expected).mean() < 5


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a: ü.mp4", "libx264"), ("a.avi", "mjpeg"), ("a.AVI", "libx264"), ("a.mkv", "libx264"), ("a.mov", "mpeg4")],
)
def test_frames_and_labels_match_by_order(tmp_path, name, codec):
    stream = drive(film(tmp_path / name, codec), labels=label_folder(tmp_path / "labels"))
    assert (stream.length, stream.rate, stream.describe()["kind"], stream.notice) == (COUNT, 10, "video", "")
    for position, sample in zip(range(COUNT), stream.read(), strict=True):
        assert_shows(sample.image, picture(position))
        assert (sample.label == position).all()
    assert [sample.name for sample in stream.read(10)] == ["000010", "000011"]
    assert_shows(next(stream.read(10)).image, picture(10))


def test_a_phones_rotation_is_applied(tmp_path):
    path = film(tmp_path / "a.mp4")
    data = bytearray(path.read_bytes())
    matrix = data.index(b"tkhd") + 44
    data[matrix : matrix + 20] = struct.pack(">5i", 0, 1 << 16, 0, -1 << 16, 0)  # a quarter turn clockwise
    path.write_bytes(data)
    stream = drive(path, labels=label_folder(tmp_path / "labels", shape=(48, 32)))
    assert_shows(next(stream.read()).image, np.rot90(picture(0), -1))


def test_a_tag_that_is_not_utf8_does_no_harm(tmp_path):
    path = film(tmp_path / "a.avi", "mjpeg")
    assert b"Lavf" in path.read_bytes()  # in the name of the program that wrote it
    path.write_bytes(path.read_bytes().replace(b"Lavf", "Läuf".encode("latin-1")))
    assert_shows(list(drive(path).read())[3].image, picture(3))


@pytest.mark.parametrize("name", ["a.avi", "a.mkv"])
def test_a_damaged_frame_is_skipped_and_later_labels_still_fit(tmp_path, name):
    items = list(drive(film(tmp_path / name, "mjpeg", damaged=5), labels=label_folder(tmp_path / "labels")).read())
    assert [type(item) for item in items] == [Sample] * 5 + [Unreadable] + [Sample] * 6
    assert_shows(items[6].image, picture(6))
    assert (items[6].label == 6).all()


@pytest.mark.parametrize("name", ["a.avi", "a.mkv"])
def test_a_cut_off_video_is_announced(tmp_path, name):
    path = film(tmp_path / name, "mjpeg")
    assert drive(path).incomplete == ()
    path.write_bytes(path.read_bytes()[:-2000])
    stream = drive(path)
    assert "may be cut off" in stream.notice and 0 < len(list(stream.read())) == stream.length < COUNT
    assert stream.incomplete == (name,)


@pytest.mark.parametrize("name", ["a.avi", "a.mkv", "a.mp4"])
def test_dropped_frames_and_a_longer_sound_track_are_no_cut(tmp_path, name):
    with av.open(str(tmp_path / name), "w") as container:
        video = container.add_stream("mpeg4", rate=10, width=48, height=32)
        sound = container.add_stream("mp2", rate=48000, layout="mono")
        for position in (0, 1, 5, 6):
            frame = av.VideoFrame.from_ndarray(picture(position), format="rgb24")
            frame.pts = position
            container.mux(video.encode(frame))
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 96000), np.int16), layout="mono")
        silence.sample_rate, silence.pts = 48000, 0
        container.mux([*video.encode(), *sound.encode(silence), *sound.encode()])
    stream = drive(tmp_path / name)
    assert (stream.length, stream.incomplete, stream.notice) == (4, (), "")


@pytest.mark.parametrize(
    ("count", "shape", "message"), [(11, (32, 48), "12 frames, but .* 11 labels"), (12, (16, 24), "is 24×16 pixels")]
)
def test_labels_that_do_not_fit_are_refused(tmp_path, count, shape, message):
    with pytest.raises(UserError, match=message):
        drive(film(tmp_path / "a.mp4"), labels=label_folder(tmp_path / "labels", count, shape))


@pytest.mark.parametrize(("name", "content"), [("a.mp4", b""), ("a.mkv", b"<html>"), ("a.txt", b"notes\n" * 999)])
def test_what_is_no_video_is_named(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UserError, match=f"{name} .*video"):
        drive(tmp_path / name)


def test_a_huge_video_is_refused_from_its_header(tmp_path):
    (tmp_path / "a.y4m").write_bytes(b"YUV4MPEG2 W10000 H10000 F10:1 C420\nFRAME\n")
    with pytest.raises(UserError, match="10000×10000 pixels, past the limit"):
        drive(tmp_path / "a.y4m")


def test_a_camera_is_read_until_it_stops(tmp_path, monkeypatch, caplog):
    """OpenCV's real capture class, on a file in the place of device 3."""
    path, capture, opened = film(tmp_path / "a.avi", "mjpeg"), cv2.VideoCapture, []

    def open_device(index):
        opened.append(capture(str(path)) if index == 3 else capture())
        return opened[-1]

    monkeypatch.setattr(cv2, "VideoCapture", open_device)
    stream = drive("3")
    samples = list(stream.read())
    assert (stream.length, stream.describe()["kind"], len(samples)) == (None, "camera", COUNT)
    assert_shows(samples[11].image, picture(11))
    assert "stopped delivering" in caplog.text
    assert len(list(drive(3, frames=2).read())) == 2
    assert not any(camera.isOpened() for camera in opened)
    with pytest.raises(UserError, match="Camera 0 cannot be opened"):
        drive(0)
    with pytest.raises(UserError, match="live source"):
        drive(3, labels="labels")
