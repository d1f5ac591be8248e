"""Writing that names the file when it fails, and leaves no half of one."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from PIL import Image

from gold_seg.errors import UserError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a file to write, which then takes the place of `path` at once."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            settle(partial, path)
        finally:
            with suppress(OSError):
                partial.unlink()


def settle(partial: Path, path: Path) -> None:
    with partial.open("rb+") as file:
        os.fsync(file.fileno())
    partial.replace(path)


def save_picture(picture: Image.Image, path: Path, **options: Any) -> None:
    """In place, so that a killed run leaves no stray file among the pictures. Resuming draws the last ones again."""
    encoded = io.BytesIO()
    picture.save(encoded, "PNG" if path.suffix == ".png" else "JPEG", **options)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("wb")
        try:
            with file:
                file.write(encoded.getbuffer())
        except OSError:
            path.unlink()
            raise
