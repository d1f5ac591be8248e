"""The audit's arithmetic: did adaptation bring the predictions closer to the mentor's?"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.stats import t as student

#: Neighbouring frames are alike, so the interval treats this many stretches of the drive as its samples.
STRETCHES, FEWEST_STRETCHES = 8, 4
CONFIDENCE = 0.9
#: In points of mIoU. The mentor errs too, so a smaller change says nothing about the truth.
LEAST_CHANGE = 1.0


class Judgement(NamedTuple):
    """`source` and `adapted` are agreements in percent. `interval` is about their difference."""

    source: float
    adapted: float
    interval: tuple[float, float] | None
    verdict: Literal["helped", "harmed", "unclear"]


def overlaps(wanted: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """The intersection and the union of two maps of class ids, by class: (2, C)."""
    hits, first, second = (
        np.bincount(ids.ravel(), minlength=classes)[:classes]
        for ids in (wanted[wanted == predicted], wanted, predicted)
    )
    return np.stack([hits, first + second - hits])


def class_agreements(counts: np.ndarray) -> np.ndarray:
    """IoU in percent (..., C) from `overlaps` (..., 2, C), and NaN for a class that is in neither map."""
    with np.errstate(invalid="ignore"):
        return 100 * counts[..., 0, :] / counts[..., 1, :]


def agreement(counts: np.ndarray) -> np.ndarray:
    return np.nanmean(class_agreements(counts), -1)


def judge(counts: np.ndarray) -> Judgement:
    """`counts` (frames, 2, 2, C) are the source's and the method's `overlaps` with the mentor, in the drive's order.

    The interval is a jackknife's, which leaves out one stretch at a time (Künsch, 1989).
    """
    total = counts.sum(0)
    source, adapted = agreement(total).tolist()
    if len(counts) < FEWEST_STRETCHES:
        return Judgement(source, adapted, None, "unclear")
    stretches = np.array_split(counts, min(STRETCHES, len(counts)))
    changes = np.diff([agreement(total - stretch.sum(0)) for stretch in stretches])
    freedom, change = len(stretches) - 1, adapted - source
    margin = float(student.ppf((1 + CONFIDENCE) / 2, freedom) * np.sqrt(freedom * changes.var()))
    clear = abs(change) > max(margin, LEAST_CHANGE)
    interval = change - margin, change + margin
    return Judgement(source, adapted, interval, "unclear" if not clear else "helped" if change > 0 else "harmed")
