"""Lettering for pictures, in a font that has the letters."""

import importlib.util
from functools import cache, lru_cache
from pathlib import Path

from PIL import ImageFont


def font_for(text: str, size: int, *, bold: bool = False) -> ImageFont.FreeTypeFont:
    return _font(font_file(text, bold=bold) or _bundled(bold), size)


def font_file(text: str, *, bold: bool = False) -> str | None:
    """DejaVu Sans, or else an installed font with all the letters of `text`. None where there is none."""
    return _bundled(bold) if text.isascii() else _covering(frozenset(ord(c) for c in text if not c.isascii()), bold)


def shorten(text: str, font: ImageFont.FreeTypeFont, width: float) -> str:
    """`text` on one line, cut to `width` pixels."""
    text = "".join(letter if letter.isprintable() else " " for letter in text[:200])
    if font.getlength(text) <= width:
        return text
    while text and font.getlength(text + "…") > width:
        text = text[:-1]
    return text + "…"


@cache
def _font(file: str, size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(file, size)


@cache
def _bundled(bold: bool) -> str:
    # Found without importing matplotlib, which is slow.
    package = importlib.util.find_spec("matplotlib")
    assert package and package.origin
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    return str(Path(package.origin).parent / "mpl-data" / "fonts" / "ttf" / name)


@lru_cache(maxsize=512)
def _covering(letters: frozenset[int], bold: bool) -> str | None:
    from matplotlib.ft2font import FT2Font

    for file in [_bundled(bold), *_installed()]:
        try:
            if all(map(FT2Font(file).get_char_index, letters)):
                _font(file, 14)  # bitmap fonts refuse most sizes
                return file
        except (OSError, RuntimeError):
            continue
    return None


@cache
def _installed() -> list[str]:
    from matplotlib.font_manager import findSystemFonts

    # The Last Resort font claims every letter, and draws a placeholder for it.
    files = [file for file in findSystemFonts() if "LastResort" not in file]
    return sorted(files, key=lambda file: ("Regular" not in file, file))
