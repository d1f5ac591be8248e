"""A video's frames are those that the `ffmpeg` command writes."""

import io
import itertools
import shutil
import struct
import subprocess
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

from gold_seg.streams.drives.video import VideoStream
from tests.streams.drives import field_coding
from tests.streams.drives.videos import COUNT, drive, film, label_folder


def assert_as_ffmpeg(path, tolerance=1):
    """`tolerance` is for the mean difference: releases of FFmpeg round and dither differently."""
    if not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not installed")
    command = ["ffmpeg", "-v", "error", "-i", path, "-fps_mode", "passthrough", "-pix_fmt", "rgb24"]
    written = subprocess.run([*command, "-c:v", "ppm", "-f", "image2pipe", "-"], capture_output=True, check=True).stdout
    images = [sample.image for sample in drive(path).read()]
    size = len(written) // len(images)
    assert written.count(b"P6\n") == len(images)
    for position, image in enumerate(images):
        expected = np.array(Image.open(io.BytesIO(written[position * size :])))
        assert image.shape == expected.shape and np.abs(image.astype(int) - expected).mean() <= tolerance


def field_coded(path, whole=(), packet_per_frame=False):
    frames = field_coding.pictures(COUNT, whole)
    raw = path.with_suffix(".h264")
    raw.write_bytes(b"".join(itertools.chain(*frames)))
    if path == raw:
        return path
    with av.open(str(raw)) as source, av.open(str(path), "w") as container:
        video = container.add_stream_from_template(source.streams.video[0])
        video.time_base = Fraction(1, 20)
        for index, frame in enumerate(frames):
            parts = [b"".join(frame)] if packet_per_frame else frame
            for field, data in enumerate(parts):
                packet = av.Packet(data)
                packet.stream, packet.time_base, packet.is_keyframe = video, Fraction(1, 20), index + field == 0
                packet.pts = packet.dts = 2 * index + field
                packet.duration = 2 // len(parts)
                container.mux(packet)
    return path


@pytest.mark.parametrize(
    ("suffix", "layout"),
    [
        *((suffix, {}) for suffix in ("h264", "ts", "mp4", "mkv", "avi")),
        ("mp4", {"packet_per_frame": True}),
        *((suffix, {"whole": (0, 1, 2, 3, 4, 5, 6, 7, 10)}) for suffix in ("ts", "mp4", "mkv")),
    ],
)
def test_two_fields_are_one_frame(tmp_path, suffix, layout):
    path = field_coded(tmp_path / f"a.{suffix}", **layout)
    stream = drive(path, labels=label_folder(tmp_path / "labels"))
    assert (stream.length, stream.notice) == (COUNT, "")
    assert suffix == "h264" or stream.rate == 10  # a bare stream gets FFmpeg's default
    for position, sample in zip(range(COUNT), stream.read(), strict=True):
        assert sample.image[0, 0, 1] == pytest.approx((14 + 15 * position) * 255 / 219, abs=2)
        assert (sample.label == position).all()
    assert [sample.image[0, 0, 1] for _, sample in stream.pick([COUNT - 1])] == [sample.image[0, 0, 1]]
    assert_as_ffmpeg(path)


@pytest.mark.parametrize("suffix", ["h264", "ts", "mp4", "mkv", "avi"])
def test_a_progressive_video_is_counted_without_decoding(tmp_path, suffix, monkeypatch):
    monkeypatch.delattr(VideoStream, "_frames")
    assert drive(film(tmp_path / f"a.{suffix}")).length == COUNT


def test_interlacing_within_frames_is_left_alone(tmp_path):
    path = encoded(tmp_path / "a.ts", options={"x264-params": "tff=1:slices=2:cqm=jvt"})
    assert drive(path).length == 3
    assert_as_ffmpeg(path, 2)  # it spreads colour within each field


@pytest.mark.parametrize(("across", "down", "turned"), list(itertools.product((1, -1), (1, -1), (False, True))))
def test_each_display_matrix_is_applied(tmp_path, across, down, turned):
    path = encoded(tmp_path / "a.mp4")
    data = bytearray(path.read_bytes())
    at = data.index(b"tkhd") + 44
    a, b, c, d = (0, down, across, 0) if turned else (across, 0, 0, down)
    data[at : at + 20] = struct.pack(">5i", a << 16, b << 16, 0, c << 16, d << 16)
    path.write_bytes(data)
    assert_as_ffmpeg(path)


def encoded(path, codec="libx264", pix_fmt="yuv420p", options=None, **settings):
    """Three frames of strong colours, with no symmetry."""
    rows, columns = np.mgrid[:64, :96]
    pixels = np.stack([rows * 4, columns * 2, 255 - rows - columns * 2], axis=-1).astype(np.uint8)
    with av.open(str(path), "w") as container:
        video = container.add_stream(codec, rate=10, width=96, height=64, pix_fmt=pix_fmt, options=options or {})
        for name, value in {"thread_count": 1, **settings}.items():
            setattr(video.codec_context, name, value)
        for frame in [*(av.VideoFrame.from_ndarray(pixels, format="rgb24") for _ in range(3)), None]:
            container.mux(video.encode(frame))
    return path


def test_pixels_that_are_not_square_stay_and_are_announced(tmp_path):
    path = encoded(tmp_path / "a.mp4", sample_aspect_ratio=Fraction(4, 3))
    assert "not square (4:3)" in drive(path).notice and not drive(film(tmp_path / "b.mp4")).notice
    assert_as_ffmpeg(path)


@pytest.mark.parametrize(
    ("pix_fmt", "colours", "notice"),
    [
        ("yuv420p10le", {"colorspace": 9, "color_primaries": 9, "color_trc": 16}, "HDR (PQ)"),
        ("yuv420p10le", {"colorspace": 9, "color_primaries": 9, "color_trc": 18}, "HDR (HLG)"),
        ("yuv420p10le", {"colorspace": 1, "color_range": 2}, ""),
        ("yuv420p", {"colorspace": 1, "color_primaries": 1, "color_trc": 1}, ""),
        ("yuv420p", {"colorspace": 1, "color_range": 2}, ""),
    ],
)
def test_depth_range_and_matrix_are_honoured(tmp_path, pix_fmt, colours, notice):
    path = encoded(tmp_path / "a.mp4", "libx265", pix_fmt, {"x265-params": "log-level=none:pools=none"}, **colours)
    assert notice in drive(path).notice and bool(notice) == bool(drive(path).notice)
    assert_as_ffmpeg(path)
