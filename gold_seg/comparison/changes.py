"""The one interval: how two models' IoUs differ, and how sure that is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gold_seg.core.iou import iou, judged, mean_iou

#: Neighbouring frames are alike, so an interval treats this many blocks of a drive as its samples.
BLOCKS = 8
CONFIDENCE = 0.9


@dataclass(frozen=True)
class Change:
    """The second model's score less the first's. `error` is its standard error, with `freedom` degrees of freedom."""

    value: float
    error: float
    freedom: float

    def margin(self, cells: int = 1) -> float:
        """Half the interval's width. Those of so many `cells` all hold at once, by Bonferroni's inequality."""
        if self.freedom < 1:
            return np.inf
        return float(stdtrit(self.freedom, 1 - (1 - CONFIDENCE) / 2 / cells) * self.error)

    @property
    def interval(self) -> tuple[float, float] | None:
        return (self.value - self.margin(), self.value + self.margin()) if self.freedom >= 1 else None


@dataclass(frozen=True)
class Scores:
    """`counts` (2, 3, C) are both models' overlaps with the truth, or draws of them. `classes` are the judged ones."""

    counts: np.ndarray
    mean: Change
    classes: dict[int, Change]


def blocks_of(views: Sequence[int] | np.ndarray) -> np.ndarray:
    """The block of each frame of a drive. Frames with the same number in `views` are copies, and share one."""
    distinct, places = np.unique(views, return_inverse=True)
    return places * min(BLOCKS, len(distinct)) // max(len(distinct), 1)


def summed(counts: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """From counts by frame to counts by block."""
    return np.stack([counts[blocks == block].sum(0) for block in np.unique(blocks)])


def from_blocks(counts: np.ndarray) -> Scores:
    """`counts` are (blocks, 2, 3, C)."""
    total = counts.sum(0)
    classes = judged(total[0])
    changes = jackknifed(counts, lambda each: differences(each, classes))
    return Scores(total, changes[-1], {int(each): changes[each] for each in np.flatnonzero(classes)})


def jackknifed(counts: np.ndarray, changes_of: Callable[[np.ndarray], np.ndarray]) -> list[Change]:
    """Leaves out one block of `counts` (blocks, 2, rows, C) at a time (Künsch, 1989)."""
    counts = counts[counts.any((1, 2, 3))]
    total, freedom = counts.sum(0), len(counts) - 1
    values = changes_of(total)
    errors = np.sqrt(freedom * changes_of(total - counts).var(0)) if freedom > 0 else values * 0
    return [Change(float(value), float(error), freedom) for value, error in zip(values, errors, strict=True)]


def differences(counts: np.ndarray, classes: np.ndarray | None = None) -> np.ndarray:
    """From (..., 2, 3, C) to the change of each class's IoU and then of their mean, (..., C + 1)."""
    scores = np.concatenate([iou(counts), mean_iou(counts, classes)[..., None]], -1)
    return np.diff(np.nan_to_num(scores), axis=-2)[..., 0, :]
