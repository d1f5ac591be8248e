"""Masks whose colours a labelmap.txt names, as in CVAT's Segmentation mask 1.1."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gold_seg.carla_classes import Colour
from gold_seg.errors import UserError
from gold_seg.streams.base import IGNORE
from gold_seg.streams.image_files import spread
from gold_seg.streams.labels.names import ClassNames
from gold_seg.streams.labels.reader import MaskFiles, StoredMask, look_up_colours, read_mask
from gold_seg.streams.text_files import read_lines

MASKS, LABELMAP = "SegmentationClass", "labelmap.txt"
_LINE = re.compile(r"(.+?)\s*:\s*(?:(\d+)\s*,\s*(\d+)\s*,\s*(\d+)\s*(:.*)?|:[^:]*:[^:]*)")
_VOC_VOID = (224, 224, 192)


def find_labelmap(folder: Path) -> Path | None:
    """In the folder, or above it beside the `SegmentationClass` that it is or lies in."""
    above = [each.parent for each in (folder.absolute(), *folder.absolute().parents) if each.name == MASKS]
    for file in (each / LABELMAP for each in (folder, *above)):
        # Other tools keep a bare list of names in a file of this name.
        if file.is_file() and (
            (file.parent / MASKS).is_dir() or any(map(_LINE.fullmatch, read_lines(file, "label map")))
        ):
            return file
    return None


def read_labelmap(file: Path) -> list[tuple[str, Colour]]:
    entries: list[tuple[str, Colour]] = []
    for line in read_lines(file, "label map"):
        if not (match := _LINE.fullmatch(line)) or any(int(level or 0) > 255 for level in match.group(2, 3, 4)):
            raise UserError(f"The label map {file} has the line '{line}', which is not NAME:RED,GREEN,BLUE::.")
        colour = (int(match[2]), int(match[3]), int(match[4])) if match[2] else _voc_colour(len(entries))
        entries.append((match[1], colour))
    return entries


def _voc_colour(number: int) -> Colour:
    """For a line that has none. The bits of its number are dealt to red, green and blue, from their highest down."""
    red, green, blue = (sum((number >> 3 * bit + channel & 1) << 7 - bit for bit in range(3)) for channel in range(3))
    return red, green, blue


class CvatMasks(MaskFiles):
    format = "cvat"

    def __init__(self, paths: Sequence[Path], labelmap: Path, names: ClassNames) -> None:
        self.paths, self.files, self._labelmap = paths, [*paths, labelmap], labelmap
        entries = read_labelmap(labelmap)
        self.notice = names.check((name for name, _ in entries), labelmap)
        self._colours = {(0, 0, 0): names.background, _VOC_VOID: IGNORE}
        owners: dict[Colour, str] = {}
        for name, colour in entries:
            if names.id(owners.setdefault(colour, name)) != names.id(name):
                raise UserError(f"In {labelmap}, '{owners[colour]}' and '{name}' have the same colour {colour}.")
            self._colours[colour] = names.id(name)
        # A mask of one channel holds the numbers of the lines.
        self._lines = {(n, n, n): names.id(name) for n, (name, _) in enumerate(entries)} | {(IGNORE,) * 3: IGNORE}
        self.meaning = str(self._colours)
        for path in spread(paths, 3):
            self._decode(read_mask(path))

    def _decode(self, stored: StoredMask) -> np.ndarray:
        numbered = stored.pixels.ndim == 2 and stored.palette is None
        table = self._colours | self._lines if numbered else self._colours
        return look_up_colours(stored, table, f"is not in {self._labelmap}. Masks must be resized without smoothing.")
