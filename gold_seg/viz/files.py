"""Writing a picture."""

import io
from pathlib import Path
from typing import Any

from PIL import Image

from gold_seg.storage import writing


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
