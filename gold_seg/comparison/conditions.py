"""Conditions: each camera of each drive, cut where its frames change their appearance, or as the user's table says."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from gold_seg.errors import UserError, unknown_name
from gold_seg.streams.base import Stream
from gold_seg.streams.text_files import read_text

FILE_NAME, COLUMNS = "conditions.csv", ("drive", "camera", "first", "last", "condition")
#: Other names of those columns, and the columns that are the user's own.
HEADINGS = {"from": "first", "start": "first", "to": "last", "end": "last"}
REMARKS = ("note", "notes", "comment", "comments")
#: A spreadsheet would run a cell that starts with one of these, unless an apostrophe comes first.
FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")
MOST_SKIMMED, SHORTEST_STRETCH = 256, 6
#: Stretches whose appearances are nearer than this stay one. A distance of 1 is twice the light, or 64 levels of haze.
LEAST_DISTANCE = 0.6


class Extent(NamedTuple):
    """What a table must know of a drive. One with a single camera has the camera ""."""

    length: int
    cameras: Sequence[str]

    @classmethod
    def of(cls, drive: Stream) -> "Extent":
        return cls(drive.length or 0, drive.cameras or ("",))


@dataclass(frozen=True)
class Stretch:
    """One camera's frames at the drive's positions from `start` to before `end`."""

    drive: str
    camera: str
    start: int
    end: int
    condition: str


def find_stretches(drives: Mapping[str, Stream], given: Sequence[Stretch] = ()) -> list[Stretch]:
    """They cover every frame. A camera that `given` names is not cut, and what that leaves out is a condition too."""
    stretches = []
    for name, drive in sorted(drives.items()):
        assert drive.length is not None
        cameras = drive.cameras or ("",)
        listed = {camera: [each for each in given if (each.drive, each.camera) == (name, camera)] for camera in cameras}
        appearances = {} if all(listed.values()) else _appearances(drive)
        for camera in cameras:
            words = [name, camera * (len(cameras) > 1)]
            if listed[camera] or camera not in appearances:
                stretches += _filled(listed[camera], Stretch(name, camera, 0, drive.length, _named(*words) or "all"))
                continue
            starts, kinds = _cut(drive, camera, appearances[camera])
            for (start, end), kind in zip(pairwise([*starts, drive.length]), kinds, strict=True):
                title = _named(name * (len(drives) > 1), words[1], kind) if starts[1:] else _named(*words) or kind
                stretches.append(Stretch(name, camera, start, end, title))
    return stretches


def condition_at(stretches: Sequence[Stretch], camera: str | None, position: int) -> str:
    """`stretches` are one drive's. A frame that can't be read has no camera."""
    own = [each for each in stretches if each.camera == camera] or stretches
    return next((each for each in own if position < each.end), own[-1]).condition


def extents_of(stretches: Sequence[Stretch]) -> dict[str, Extent]:
    extents: dict[str, Extent] = {}
    for each in stretches:
        length, cameras = extents.get(each.drive, Extent(0, ()))
        extents[each.drive] = Extent(max(length, each.end), list(dict.fromkeys([*cameras, each.camera])))
    return extents


def renamed(stretches: Sequence[Stretch], path: Path) -> dict[str, str]:
    """Each condition's name by the table, which may rename and join them."""
    given = read_table(path, extents_of(stretches))
    names: dict[str, str] = {}
    for each in stretches:
        same = (one for one in given if (one.drive, one.camera) == (each.drive, each.camera))
        rows = [one for one in same if one.start < each.end and each.start < one.end]
        name = rows[0].condition if rows else each.condition
        cut = any(one.start > each.start or one.end < each.end for one in rows)
        if cut or names.setdefault(each.condition, name) != name:
            raise UserError(
                f"{path} divides the condition '{each.condition}', so the models must run again. Add --conditions to "
                "the first command, with the same --work-dir, which keeps the answers."
            )
    return names


def as_table(stretches: Sequence[Stretch]) -> bytes:
    rows, text = (
        [(each.drive, each.camera, each.start + 1, each.end, each.condition) for each in stretches],
        io.StringIO(),
    )
    cells = [["'" * str(cell).lstrip(" ").startswith(FORMULA) + str(cell) for cell in row] for row in rows]
    csv.writer(text).writerows([COLUMNS, *cells])
    return text.getvalue().encode("utf-8-sig", errors="replace")


def read_table(path: Path, drives: Mapping[str, Extent]) -> list[Stretch]:
    """Only `condition` must be filled in. An empty cell stands for every drive, camera or frame."""
    text = re.sub(r'(?i)\A"?sep=.*\n', "", read_text(path, "table of conditions").lstrip("\n"))
    try:
        head, *rows = csv.reader(io.StringIO(text or "\n"), delimiter=max(",;\t", key=text.partition("\n")[0].count))
    except csv.Error as error:
        raise UserError(f"{path} is not a table of conditions: {error}.") from error
    head = [HEADINGS.get(name := cell.strip().lower(), name) for cell in head]
    # An unknown column may be meant as one that is missing.
    unknown = [name for name in head if name not in (*COLUMNS, *REMARKS, "") and not set(COLUMNS) <= set(head)]
    faulty = [*unknown, *(name for name in COLUMNS if head.count(name) > 1)]
    if faulty or "condition" not in head:
        fault = f" It has '{faulty[0]}'{'' if unknown else ' twice'}." if faulty else ""
        raise UserError(f"The first line of {path} must name its columns: {', '.join(COLUMNS)}.{fault}")
    stretches = []
    for number, row in enumerate(rows, 2):
        cells = dict.fromkeys(COLUMNS, "") | dict(zip(head, row, strict=False))
        try:
            if "".join(row[len(head) :]).strip():
                raise UserError("It has more cells than there are columns. Put a name with a comma in quotes.")
            stretches += _row(cells, drives) if "".join(row).strip() else []
        except UserError as error:
            raise UserError(f"Line {number} of {path}: {error}") from error
    stretches.sort(key=lambda each: (each.drive, each.camera, each.start))
    for one, other in pairwise(stretches):
        if (one.drive, one.camera) == (other.drive, other.camera) and other.start < one.end:
            raise UserError(
                f"In {path}, frame {other.start + 1} of {one.drive} is in both '{one.condition}' and "
                f"'{other.condition}'."
            )
    return stretches


def _row(cells: dict[str, str], drives: Mapping[str, Extent]) -> list[Stretch]:
    if not (condition := cells["condition"].strip().removeprefix("'")):
        raise UserError("The condition has no name.")
    stretches = []
    cameras = _meant(cells["camera"], "camera", [each for drive in drives.values() for each in drive.cameras])
    for name in _meant(cells["drive"], "drive", list(drives)):
        length = drives[name].length
        first, last = _number(cells["first"].strip() or "1"), _number(cells["last"].strip() or str(length))
        if first is None or last is None or not 1 <= first <= min(last, length):
            raise UserError(f"first and last must rise within 1 to {length}, the frames of {name}.")
        span = first - 1, min(last, length)
        stretches += [Stretch(name, each, *span, condition) for each in drives[name].cameras if each in cameras]
    if not stretches:
        raise UserError(f"The drive '{cells['drive']}' has no camera '{cells['camera']}'.")
    return stretches


def _meant(cell: str, kind: str, names: Sequence[str]) -> Sequence[str]:
    """A spreadsheet may have trimmed a name, or have saved 007 as 7 or 7.0."""
    bare = cell.strip().removeprefix("'").strip()
    if not bare:
        return names
    found = {name for name in names if name.encode(errors="replace").decode() == cell.removeprefix("'")}
    found = found or {name for name in names if name.strip() == bare}
    found = found or {name for name in names if _number(bare) is not None and _number(name) == _number(bare)}
    if len(found) != 1:
        raise unknown_name(kind, cell, set(names))
    return list(found)


def _number(text: str) -> int | None:
    return int(found[1]) if (found := re.fullmatch(r"([0-9]{1,18})([.,]0*)?", text)) else None


def _named(*words: str) -> str:
    return ", ".join(filter(None, words))


def _filled(listed: Sequence[Stretch], whole: Stretch) -> list[Stretch]:
    gaps = zip([0, *(each.end for each in listed)], [*(each.start for each in listed), whole.end], strict=True)
    rest = [Stretch(whole.drive, whole.camera, start, end, whole.condition) for start, end in gaps if start < end]
    return sorted([*listed, *rest], key=lambda each: each.start)


def _appearance(image: np.ndarray) -> np.ndarray:
    """The grey levels of the frame's darkest twentieth, its median and its mean. Black borders don't count."""
    grey = cv2.cvtColor(cv2.resize(image, (64, 64), interpolation=cv2.INTER_NEAREST), cv2.COLOR_RGB2GRAY)
    grey = grey[grey.any(1)][:, grey.any(0)] if grey.any() else grey
    return np.array([*np.percentile(grey, (5, 50)), grey.mean()])


def _kind(appearances: np.ndarray) -> str:
    darkest, median, mean = np.median(appearances, 0)
    return "fog" if darkest >= 90 else "night" if mean < 48 else "dusk" if median < 48 else "day"


def _place(appearances: np.ndarray) -> np.ndarray:
    """Haze and light, on the scale of `LEAST_DISTANCE`."""
    return np.stack([appearances[..., 0] / 64, np.log2(appearances[..., 1] + 8)], -1)


def _appearances(drive: Stream) -> dict[str, dict[int, np.ndarray]]:
    """By camera and position."""
    frames = (drive.length or 0) // max(len(drive.cameras), 1)
    appearances: dict[str, dict[int, np.ndarray]] = {}
    with closing(drive.skim(max(min(frames // 12, 4), math.ceil(frames / MOST_SKIMMED), 1))) as samples:
        for position, sample in samples:
            appearances.setdefault(sample.camera or "", {})[position] = _appearance(sample.image)
    return appearances


def _cut(drive: Stream, camera: str, seen: dict[int, np.ndarray]) -> tuple[list[int], list[str]]:
    """Where each stretch starts, and its kind of light."""
    positions, appearances = list(seen), np.stack(list(seen.values()))
    places, frames = _place(appearances), (drive.length or 1) / max(len(drive.cameras), 1)
    cuts = _partition(places, max(2, round(SHORTEST_STRETCH * len(appearances) / frames)))
    while True:
        kinds = [_kind(part) for part in np.split(appearances, cuts)]
        centres = np.stack([part.mean(0) for part in np.split(places, cuts)])
        distances = np.linalg.norm(np.diff(centres, axis=0), axis=1) * [one != other for one, other in pairwise(kinds)]
        if not cuts or distances.min() >= LEAST_DISTANCE:
            break
        del cuts[distances.argmin()]
    starts = [0]
    for cut in cuts:
        before, after = positions[cut - 1 : cut + 1]
        with closing(drive.pick(range(before + 1, after))) as between:
            own = ((at, _place(_appearance(each.image))) for at, each in between if (each.camera or "") == camera)
            changed = (at for at, place in own if np.linalg.norm(places[cut - 1 : cut + 1] - place, axis=1).argmin())
            starts.append(next(changed, after))
    return starts, kinds


def _partition(places: np.ndarray, shortest: int) -> list[int]:
    """The cuts with the least squared error, at a price for each that chance alone does not pay."""
    count = len(places)
    if count < 2 * shortest:
        return []
    price = 4 * np.log(count) * np.median(np.square(np.diff(places, axis=0)).sum(1)) + LEAST_DISTANCE**2
    sums = np.concatenate([places[:1] * 0, places.cumsum(0)])
    costs, previous = np.r_[0, np.full(count, np.inf)], np.zeros(count + 1, int)
    for end in range(shortest, count + 1):
        starts = np.arange(end - shortest + 1)
        tried = costs[starts] + price - np.square(sums[end] - sums[starts]).sum(1) / (end - starts)
        costs[end], previous[end] = tried.min(), tried.argmin()
    cuts = [count]
    while cuts[0]:
        cuts.insert(0, int(previous[cuts[0]]))
    return cuts[1:-1]
