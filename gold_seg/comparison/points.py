"""Which pixels a spot check asks about."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gold_seg.comparison.pool import CELL, ID, ranks
from gold_seg.core.iou import JUDGED_SHARE

MOST_POINTS = 2000
#: A point is a row of a pool, and in this further column the place of its condition.
PLACE = 6
#: How much likelier a pixel is drawn for a critical class, and how much less where both models agree.
CRITICAL, AGREED = 3.0, 0.4
#: A class counts as at least this large, or those that are too small to judge would take most points.
LEAST_AREA = 3 * JUDGED_SHARE


def pooled(conditions: Mapping[str, Mapping[str, Any]]) -> np.ndarray:
    """Every point that may be drawn, in the order of the conditions and their cells."""
    pools = [each["pixels"] for each in conditions.values()]
    return np.c_[np.concatenate(pools), np.repeat(range(len(pools)), list(map(len, pools)))]


def draw(
    conditions: Mapping[str, Mapping[str, Any]],
    count: int,
    critical: Sequence[int],
    answered: Sequence[int] = (),
    seed: int = 0,
) -> np.ndarray:
    """Mostly where the models disagree on a small class, since an answer there moves an IoU the most.

    They come shuffled, so that whoever stops early has still answered a fair sample.
    """
    random, points = np.random.default_rng(seed), pooled(conditions)
    cells = np.stack([each["cells"] for each in conditions.values()])
    classes = cells.shape[1]
    favour = np.where(np.isin(range(classes), critical), CRITICAL, 1)
    # Half for the change over all conditions, and half for each condition's own.
    worth = _worth(cells.sum(0, keepdims=True), favour) + _worth(cells, favour) / len(cells)
    # A condition that labels cover gets points only if all are covered.
    worth[[not each["unlabelled"].any() for each in conditions.values()]] *= 1e-9
    weights = cells * (worth[:, :, None] + worth[:, None, :]) * np.where(np.eye(classes), AGREED, 1)
    cell = points[:, PLACE] * classes**2 + points[:, CELL]
    # Each cell's pixels come in a random order, at even steps that are shorter for a weightier cell.
    shuffled = np.lexsort((random.random(len(cell)), cell))
    turns = (ranks(cell) + random.random(weights.size)[cell]) / weights.ravel()[cell]
    order = shuffled[np.argsort(turns, kind="stable")]
    return points[random.permutation(order[~np.isin(points[order, ID], answered)][:count])]


def _worth(cells: np.ndarray, favour: np.ndarray) -> np.ndarray:
    """Of one pixel of each class, (conditions, C)."""
    areas = (cells.sum(1) + cells.sum(2)) / 2
    return favour / (areas + LEAST_AREA * areas.sum(1, keepdims=True) + 1)
