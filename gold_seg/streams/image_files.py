"""Image files, however they were saved."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from natsort import natsorted, ns
from PIL import Image, ImageFile, ImageOps

from gold_seg.errors import UserError

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".ppm", ".pgm")
MAX_SIDE = 16384
MAX_PIXELS = 8192 * 8192
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "WEBP", "PPM")
_LIMIT = f"the limit of {MAX_PIXELS:,} pixels (8192×8192) and {MAX_SIDE} a side"
_CLUTTER = ("__MACOSX", "@eaDir")


class UnreadableImageError(UserError):
    """The file is damaged or is no image. A stream may skip it, unlike a file that is too large."""


def list_images(folder: str | os.PathLike[str]) -> list[Path]:
    """The images in `folder`, or where it has none those in its subfolders, with frame2 before frame10."""
    found: list[Path] = []
    visited = set()
    for parent, subfolders, files in os.walk(folder, followlinks=True, onerror=_raise):
        visited.add(os.path.realpath(parent))
        found += [Path(parent, name) for name in files if is_image_name(name)]
        if found and len(visited) == 1:
            break
        subfolders[:] = [
            name
            for name in sorted(subfolders)
            if name[0] != "." and name not in _CLUTTER and os.path.realpath(Path(parent, name)) not in visited
        ]
    return natsorted(sorted(found), alg=ns.PATH | ns.IGNORECASE)


def is_image_name(name: str) -> bool:
    return not name.startswith(".") and name.lower().endswith(SUFFIXES)


def read_image(path: str | os.PathLike[str]) -> np.ndarray:
    """uint8 RGB, (H, W, 3), turned as its EXIF data says. Alpha is dropped, and 16 bits keep their high byte."""
    with open_image(path) as image:
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode == "F":
            raise ValueError("its pixels are floating-point numbers, whose range is unknown")
        if image.mode.startswith("I"):
            grey = (np.asarray(image).clip(0, 65535) >> 8).astype(np.uint8)
            return np.stack([grey] * 3, axis=-1)
        return np.array(image.convert("RGB"))


def stored_size(path: str | os.PathLike[str]) -> tuple[int, int]:
    """Width and height from the header, before any EXIF rotation."""
    with open_image(path) as image:
        return image.size


def check_size(width: int, height: int, source: object) -> None:
    if width * height > MAX_PIXELS or max(width, height) > MAX_SIDE:
        raise UserError(f"{source} is {width}×{height} pixels, past {_LIMIT}. Scale it down.")


@contextlib.contextmanager
def open_image(path: str | os.PathLike[str]) -> Iterator[ImageFile.ImageFile]:
    """An image of an accepted size, not yet decoded. Failures inside the block are put down to the file."""
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS) as image:
            check_size(*image.size, path)
            yield image
    except Image.DecompressionBombError:
        raise UserError(f"{path} is far past {_LIMIT}. Scale it down.") from None
    except Image.UnidentifiedImageError:
        raise UnreadableImageError(f"{path} cannot be read: it is empty, damaged or not an image.") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise UnreadableImageError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from error


def _raise(error: OSError) -> None:
    raise UserError(f"The folder {error.filename} cannot be read: {error.strerror}.")
