"""What `--boxes` names: a COCO file, or a folder of YOLO's STEM.txt."""

import json
import logging
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from gold_seg.comparison.objects import Box
from gold_seg.errors import UserError
from gold_seg.streams.base import IGNORE, Sample
from gold_seg.streams.labels.names import ClassNames, plain_name
from gold_seg.streams.text_files import read_lines, read_text

#: YOLO's tools leave these lists beside the boxes.
LISTS = {"classes", "labels", "train", "val", "valid", "test", "readme", "readme.dataset", "readme.roboflow"}


class Entry(NamedTuple):
    """One frame's boxes. `name` is its path in the source, and `size` the width and height that they refer to."""

    name: str
    size: tuple[float, float] | None
    boxes: list[Box]


class Boxes:
    """`kinds` are the classes that have any box. A frame with no entry is unlabelled, and one with no box is empty."""

    def __init__(self, path: Path, entries: Sequence[Entry]) -> None:
        self.path, self.entries = path, entries
        self.kinds = sorted({box.kind for entry in entries for box in entry.boxes})
        if not self.kinds:
            raise UserError(f"--boxes {path} has no box of any of the model's classes.")
        self._by_stem: dict[str | int, list[Entry]] = defaultdict(list)
        for entry in entries:
            self._by_stem[stem := plain_name(Path(entry.name).stem)].append(entry)
            if number := re.search(r"\d+$", stem):
                self._by_stem[int(number[0])].append(entry)

    @classmethod
    def read(cls, path: Path, names: ClassNames, ids: Mapping[int, int]) -> "Boxes":
        """`ids` gives the class, or `IGNORE`, for each of the model's ids."""
        if not path.exists():
            raise UserError(f"--boxes {path} does not exist.")
        if not path.is_dir():
            return cls(path, _coco(path, names))
        files = [each for each in sorted(path.rglob("*.txt")) if each.stem.lower() not in LISTS and each.name[0] != "."]
        if not files:
            raise UserError(f"--boxes {path} holds none of YOLO's STEM.txt. For COCO's boxes, give the JSON file.")
        return cls(path, [Entry(each.relative_to(path).as_posix(), (1, 1), _yolo(each, ids)) for each in files])

    def entry_of(self, sample: Sample, drives: Collection[str]) -> Entry | None:
        """By the frame's stem, or for a video or bag by its number. A subfolder that names another drive is not its."""
        stem = Path(sample.name).name
        entries = self._by_stem.get(int(stem) if sample.path is None and stem.isdecimal() else plain_name(stem), [])
        own = {*sample.drive.split("/"), *Path(sample.name).parent.parts, *(sample.path or Path()).parent.parts}
        others = {part for name in drives for part in name.split("/")} - own if entries else set()
        fits = [(len(own & set(Path(each.name).parent.parts)), each) for each in entries]
        fits = [(fit, each) for fit, each in fits if not others & set(Path(each.name).parent.parts)]
        best = [each for fit, each in fits if fit == max(one for one, _ in fits)]
        if best[1:]:
            raise self.ambiguous(f"both {best[0].name} and {best[1].name} fit the frame {sample.name}")
        return best[0] if best else None

    def ambiguous(self, fault: str) -> UserError:
        return UserError(f"In --boxes {self.path}, {fault}. Give each drive's or camera's a subfolder with its name.")


def in_pixels(entry: Entry, image: np.ndarray) -> list[Box]:
    height, width = image.shape[:2]
    across, down = (width / entry.size[0], height / entry.size[1]) if entry.size else (1, 1)
    if entry.size != (1, 1) and not 0.95 < across / down < 1.05:
        raise UserError(f"The boxes of {entry.name} are for another shape of frame than {width}×{height} pixels.")
    return [
        Box(each.kind, each.left * across, each.top * down, each.right * across, each.bottom * down, each.crowd)
        for each in entry.boxes
    ]


def _yolo(file: Path, ids: Mapping[int, int]) -> list[Box]:
    boxes = []
    for line in read_lines(file, "file of boxes"):
        try:
            kind, *values = map(float, line.split())
        except ValueError:
            kind, values = -1, []
        outline = len(values) > 5 and len(values) % 2 == 0
        if (len(values) not in (4, 5) and not outline) or not all(-0.1 <= each <= 1.1 for each in values):
            raise UserError(
                f"{file} has the line '{line[:60]}'. YOLO's has a class id, and then the box's centre, width and "
                "height as shares of the frame, from 0 to 1."
            )
        if kind not in ids:
            raise UserError(f"{file} has the class {kind:g}, and the model's ids go from 0 to {max(ids)}.")
        if outline:
            corners = min(values[::2]), min(values[1::2]), max(values[::2]), max(values[1::2])
        else:
            x, y, width, height = values[:4]
            corners = x - width / 2, y - height / 2, x + width / 2, y + height / 2
        boxes.append(Box(ids[int(kind)], *corners))
    return [each for each in boxes if each.kind != IGNORE]


def _coco(file: Path, names: ClassNames) -> list[Entry]:
    try:
        content = json.loads(read_text(file, "file of boxes"))
        # Some exporters write an id as a number in one place and as text in another.
        categories, entries = {str(each["id"]): str(each["name"]) for each in content["categories"]}, {}
        for each in content["images"]:
            size = (float(each["width"]), float(each["height"])) if each.get("width") and each.get("height") else None
            entries[str(each["id"])] = Entry("/".join(PureWindowsPath(each["file_name"]).parts), size, [])
        used = {categories[str(each["category_id"])] for each in content["annotations"]}
        if notice := names.check(used, file):
            logging.getLogger(__name__).warning(notice)
        for each in content["annotations"]:
            x, y, width, height = np.asarray_chkfinite(each["bbox"], float).tolist()
            if (kind := names.id(categories[str(each["category_id"])])) != IGNORE:
                box = Box(kind, x, y, x + width, y + height, each.get("iscrowd") in (1, "1"))
                entries[str(each["image_id"])].boxes.append(box)
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise UserError(f"--boxes {file} is no COCO file of boxes: {cause}. For YOLO's, give their folder.") from error
    return list(entries.values())
