"""Folders of frames, as people save them."""

import shutil
import struct
import zlib

import cv2
import numpy as np
import pytest
from PIL import Image, ImageFile

from gold_seg.carla_classes import CLASSES, PALETTE
from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Unreadable
from gold_seg.streams.drives.opening import DriveSettings, open_drive
from gold_seg.streams.image_files import read_image
from tests.streams.drives.frames import RGB, save

GREY = RGB[..., 0]


def drive(folder, **settings):
    return open_drive(DriveSettings(input=str(folder), **settings), CLASSES, PALETTE)


def names(folder):
    return [item.name for item in drive(folder).read()]


def png_header(width, height):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", b"")


def test_frames_come_in_natural_order_whatever_their_format(tmp_path):
    save(tmp_path, "frame10.png", "frame2.JPG", "Frame3.jpeg", "frame1.bmp", "frame21.tif", "frame100.webp")
    assert names(tmp_path) == ["frame1", "frame2", "Frame3", "frame10", "frame21", "frame100"]
    assert [item.name for item in drive(tmp_path).read(4)] == ["frame21", "frame100"]


@pytest.mark.parametrize("suffix", ["png", "PNG", "bmp", "tif", "tiff", "webp", "ppm"])
def test_lossless_formats_give_the_same_pixels(tmp_path, suffix):
    save(tmp_path, f"a.{suffix}")
    image = read_image(tmp_path / f"a.{suffix}")
    assert image.dtype == np.uint8 and image.flags.writeable
    np.testing.assert_array_equal(image, RGB)


@pytest.mark.parametrize("options", [{}, {"subsampling": 0}, {"progressive": True}])
def test_jpeg_pixels_are_those_that_mmseg_reads(tmp_path, options):
    Image.fromarray(np.tile(RGB, (5, 5, 1))).save(tmp_path / "a.jpg", **options)
    np.testing.assert_array_equal(read_image(tmp_path / "a.jpg"), cv2.imread(str(tmp_path / "a.jpg"))[..., ::-1])


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("mode", ["grey", "grey+alpha", "rgba", "palette", "grey16", "rgb16"])
def test_every_pixel_format_becomes_rgb(tmp_path, mode, suffix):
    path = tmp_path / f"a.{suffix}"
    if mode == "rgb16":
        cv2.imwrite(str(path), RGB[..., ::-1].astype(np.uint16) * 257)
    elif mode == "palette":
        image = Image.fromarray(np.arange(GREY.size, dtype=np.uint8).reshape(GREY.shape))
        image.putpalette(RGB.tobytes())
        image.save(path)
    else:
        forms = {"grey": GREY, "grey+alpha": RGB[..., :2], "rgba": np.dstack([RGB, GREY])}
        save(tmp_path, path.name, pixels=forms.get(mode, GREY.astype(np.uint16) * 257))
    np.testing.assert_array_equal(read_image(path), np.dstack([GREY] * 3) if "grey" in mode else RGB)


@pytest.mark.parametrize("suffix", ["png", "tif", "webp", "jpg"])
def test_exif_rotation_is_applied_and_the_upright_label_fits(tmp_path, suffix):
    upright = np.repeat(np.linspace(0, 255, 48).astype(np.uint8), 32 * 3).reshape(48, 32, 3)
    exif = Image.Exif()
    exif[0x0112] = 6
    save(tmp_path, "labels/a.png", pixels=np.zeros((48, 32), np.uint8))
    Image.fromarray(np.rot90(upright)).save(tmp_path / f"a.{suffix}", exif=exif, lossless=True, quality=95)
    (sample,) = drive(tmp_path, labels=str(tmp_path / "labels")).read()
    np.testing.assert_allclose(sample.image.astype(int), upright, atol=3 if suffix == "jpg" else 0)


def test_odd_paths_and_clutter_change_nothing(tmp_path):
    folder = tmp_path / "Fahrt über die Brücke [夜]"
    save(folder, "bild 1.png", "bild 2.png", "thumbnails/bild 1.png")
    for clutter in (".DS_Store", "._bild 1.png", "Thumbs.db", "desktop.ini", "notes.txt"):
        (folder / clutter).write_bytes(b"\0\5\26\7")
    assert names(folder) == ["bild 1", "bild 2"]


def test_subfolders_are_read_in_order_where_the_folder_has_no_frames(tmp_path):
    save(tmp_path, "drive10/c.png", "drive2/b.png", ".cache/a.png", "__MACOSX/a.png")
    (tmp_path / "drive2" / "loop").symlink_to(tmp_path)
    assert names(tmp_path) == ["b", "c"]


def test_a_folder_of_frames_and_labels_is_not_taken_for_frames(tmp_path):
    save(tmp_path, "images/a.png", "labels/a.png")
    with pytest.raises(UserError, match="has labels in it"):
        drive(tmp_path)
    save(tmp_path, "labels/a.png", pixels=GREY % 14)
    assert drive(tmp_path, labels=str(tmp_path / "labels")).length == 1
    with pytest.raises(UserError, match="has labels in it"):
        drive(tmp_path, labels=str(tmp_path))


def test_frames_with_one_stem_get_different_names(tmp_path):
    save(tmp_path, "a.png", "A.jpg", "a-000001.png", "b.png")
    found = names(tmp_path)
    assert len({name.lower() for name in found}) == 4 and {"b", "a-000001"} < set(found)


def test_the_size_may_change_on_the_way(tmp_path):
    sizes = [(7, 11), (1, 1), (13, 5)]
    for index, size in enumerate(sizes):
        save(tmp_path, f"{index}.png", pixels=np.zeros((*size, 3), np.uint8))
    assert [item.image.shape[:2] for item in drive(tmp_path).read()] == sizes


def test_a_single_image_is_a_drive(tmp_path):
    save(tmp_path, "a.png", "b.png")
    assert names(tmp_path / "b.png") == ["b"]


def test_missing_empty_and_wholly_unreadable_folders_are_named(tmp_path):
    with pytest.raises(UserError, match="nowhere does not exist"):
        drive(tmp_path / "nowhere")
    (tmp_path / ".DS_Store").touch()
    with pytest.raises(UserError, match=f"{tmp_path.name} has no frames"):
        drive(tmp_path)
    (tmp_path / "a.png").touch()
    with pytest.raises(UserError, match=r"No frame .*a\.png cannot be read"):
        drive(tmp_path)
    with pytest.raises(UserError, match=r"data\.input is empty"):
        drive("")


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "tif", "webp"])
@pytest.mark.parametrize("kept", [0, 20, -60])
def test_an_unreadable_frame_keeps_its_position(tmp_path, suffix, kept):
    save(tmp_path, "0.png", f"1.{suffix}", "2.png")
    broken = tmp_path / f"1.{suffix}"
    broken.write_bytes(broken.read_bytes()[:kept])
    items = list(drive(tmp_path).read())
    assert [type(item) for item in items] == [Sample, Unreadable, Sample]
    assert str(broken) in items[1].reason


@pytest.mark.parametrize("size", [(8193, 8192), (16385, 2), (12000, 12000), (100_000, 100_000)])
def test_a_huge_frame_is_refused_from_its_header(tmp_path, monkeypatch, size):
    save(tmp_path, "0.png")
    (tmp_path / "1.png").write_bytes(png_header(*size))
    monkeypatch.setattr(ImageFile.ImageFile, "load", lambda self: pytest.fail("decoded"))
    with pytest.raises(UserError, match=r"1\.png .*past the limit"):
        drive(tmp_path)


def test_8k_is_within_the_limit(tmp_path):
    (tmp_path / "0.png").write_bytes(png_header(8192, 4320))
    assert drive(tmp_path).length == 1


def test_the_fingerprint_follows_the_content_and_not_the_place(tmp_path):
    save(tmp_path / "a", "0.bmp", "1.bmp")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    assert drive(tmp_path / "a").fingerprint() == drive(tmp_path / "b").fingerprint()
    save(tmp_path / "b", "1.bmp", pixels=RGB[::-1])
    assert drive(tmp_path / "a").fingerprint() != drive(tmp_path / "b").fingerprint()


@pytest.mark.parametrize(("suffix", "pixels"), [("png", GREY), ("tif", GREY), ("png", RGB)])
def test_a_sensors_bits_in_files_of_sixteen_are_scaled(tmp_path, suffix, pixels):
    cv2.imwrite(str(tmp_path / f"a.{suffix}"), np.atleast_3d(pixels)[..., ::-1].astype(np.uint16) * 16 + 5)
    stream, expected = drive(tmp_path), np.broadcast_to(np.atleast_3d(pixels), RGB.shape)
    assert "12 of their 16 bits" in stream.notice and np.array_equal(next(stream.read()).image, expected)
    assert np.array_equal(next(drive(tmp_path, pixel_range=[0, 65535]).read()).image, expected >> 4)
