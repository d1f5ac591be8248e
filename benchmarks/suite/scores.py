"""The columns' mIoU on each row of a case, and each one's change from the source model, with its interval."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from gold_seg.comparison.changes import blocks_of, from_blocks, summed
from gold_seg.core.iou import UNLABELLED, mean_iou, overlaps
from suite.frames import Frame
from suite.plan import CASES, Column, Row
from suite.work import Work


class Score(NamedTuple):
    """`margin` is half the width of the 90 % interval of `change`."""

    value: float
    change: float
    margin: float


class Line(NamedTuple):
    case: str
    row: Row
    frames: int
    scores: dict[str, Score]


def measure(work: Work, cases: Iterable[str], columns: Mapping[str, Column]) -> Iterator[Line]:
    """`columns` has `source`. The labels alone decide which classes count, so all of a row count the same ones."""
    for case in cases:
        folders = work.grid(case, columns, work.rows(case))
        for name, part in work.rows(case).items():
            frames = work.sets.frames(part)
            counts = {column: np.stack([_counts(each, folders[column, name]) for each in frames]) for column in columns}
            scores = {column: _against(counts["source"], own) for column, own in counts.items()}
            yield Line(case, CASES[case].rows[name], len(frames), scores)


def _counts(frame: Frame, predictions: Path) -> np.ndarray:
    label, ids = (np.asarray(Image.open(each)) for each in (frame.label, predictions / f"{frame.image.stem}.png"))
    return overlaps(label, ids, UNLABELLED - 1)


def _against(source: np.ndarray, own: np.ndarray) -> Score:
    change = from_blocks(summed(np.stack([source, own], 1), blocks_of(np.arange(len(own))))).mean
    return Score(float(mean_iou(own.sum(0))), change.value, change.margin())
