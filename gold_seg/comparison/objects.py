"""Objects that a model finds or misses, by boxes or by the regions of a mask."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from gold_seg.comparison.changes import Change, jackknifed

#: The rows of a table of counts, (2, 5, C): objects, those found, those found by this model alone, the class's
#: predicted pixels, and those of them that lie on an object of the class.
OBJECTS, FOUND, ALONE, PIXELS, INSIDE = range(5)
#: An object is found if this share of its pixels has its class.
FOUND_SHARE = 0.25
#: Lower objects are not counted. Frames under 512 pixels high get a limit in proportion.
LEAST_HEIGHT = 16


class Box(NamedTuple):
    """In the frame's pixels. A `crowd` covers pixels, and is no object."""

    kind: int
    left: float
    top: float
    right: float
    bottom: float
    crowd: bool = False

    def window(self) -> tuple[slice, slice]:
        left, top, right, bottom = (max(round(each), 0) for each in self[1:5])
        return np.s_[top:bottom, left:right]


def by_boxes(
    boxes: Sequence[Box], both: Sequence[np.ndarray], classes: int, kinds: Iterable[int]
) -> tuple[np.ndarray, list[Box]]:
    """One frame's counts for the classes `kinds`, and the objects that the second model newly misses."""
    counts, missed = np.zeros((2, 5, classes), np.int64), []
    for kind in kinds:
        predicted, covered = [ids == kind for ids in both], np.zeros(both[0].shape, bool)
        for box in (each for each in boxes if each.kind == kind):
            covered[window := box.window()] = True
            if not box.crowd and box.bottom - box.top >= _least_height(covered) and covered[window].size:
                missed += [box] * _count(counts[..., kind], [each[window].mean() for each in predicted])
        counts[:, PIXELS, kind] = [np.count_nonzero(each) for each in predicted]
        counts[:, INSIDE, kind] = [np.count_nonzero(each & covered) for each in predicted]
    return counts, missed


def by_regions(
    label: np.ndarray, both: Sequence[np.ndarray], overlaps: np.ndarray, kinds: Sequence[int]
) -> tuple[np.ndarray, list[Box]]:
    """The same, with each connected region of a class as an object. `overlaps` are both models' counts of IoU."""
    (hits, union, wanted), counts, missed = overlaps.swapaxes(0, 1), np.zeros((2, 5, overlaps.shape[-1]), np.int64), []
    counts[:, PIXELS, kinds], counts[:, INSIDE, kinds] = (union + hits - wanted)[:, kinds], hits[:, kinds]
    for kind in (each for each in kinds if wanted[0, each]):
        mask = (label == kind).view(np.uint8)
        x, y, width, height = cv2.boundingRect(mask)
        _, regions, measures, _ = cv2.connectedComponentsWithStats(mask[y : y + height, x : x + width])
        for number in np.flatnonzero(measures[1:, 3] >= _least_height(label)) + 1:
            left, top, width, height, area = measures[number].tolist()
            box = Box(kind, x + left, y + top, x + left + width, y + top + height)
            own = regions[top : top + height, left : left + width] == number
            shares = [np.count_nonzero((ids[box.window()] == kind) & own) / area for ids in both]
            missed += [box] * _count(counts[..., kind], shares)
    return counts, missed


def found_share(counts: np.ndarray) -> np.ndarray:
    """In percent, from counts (..., 5, C)."""
    return 100 * counts[..., FOUND, :] / np.maximum(counts[..., OBJECTS, :], 1)


def box_score(counts: np.ndarray) -> np.ndarray:
    """Each class's F1 of the share of its objects that are found, and the share of its pixels that lie on one."""
    found, inside = found_share(counts), 100 * counts[..., INSIDE, :] / np.maximum(counts[..., PIXELS, :], 1)
    return 2 * found * inside / np.maximum(found + inside, 1e-9)


def object_changes(blocks: np.ndarray) -> dict[str, dict[int, Change]]:
    """By measure, for the classes that have objects. `blocks` are counts, (blocks, 2, 5, C)."""
    total, changes = blocks.sum(0), {}
    objects, (lost, gained) = total[0, OBJECTS], total[:, ALONE]
    # Blocks can agree by chance on a handful of objects, so the error is at least that of paired trials.
    least = 100 * np.sqrt(lost + gained + 1 - (lost - gained) ** 2 / (objects + 1)) / np.maximum(objects, 1)
    for name, score in {"objects found": found_share, "box score": box_score}.items():
        found = jackknifed(blocks, lambda counts, score=score: np.diff(score(counts), axis=-2)[..., 0, :])  # type: ignore[misc]
        changes[name] = {
            int(kind): dataclasses.replace(found[kind], error=max(found[kind].error, float(least[kind])))
            for kind in np.flatnonzero(objects)
        }
    return changes


def _least_height(frame: np.ndarray) -> float:
    return LEAST_HEIGHT * min(1, len(frame) / 512)


def _count(counts: np.ndarray, shares: Sequence[float]) -> bool:
    """Adds one object to a class's counts (2, 5), and returns whether it is newly missed."""
    found = np.array(shares) >= FOUND_SHARE
    counts[:, OBJECTS] += 1
    counts[:, FOUND] += found
    counts[:, ALONE] += found & ~found[::-1]
    return bool(found[0] and not found[1])
