"""Each column's score on each row of a case, and its change from the source model, with an interval."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from gold_seg.comparison.changes import blocks_of, from_blocks, jackknifed, summed
from gold_seg.comparison.objects import Box, box_score, by_boxes
from gold_seg.core.iou import UNLABELLED, mean_iou, overlaps
from suite.frames import Frame
from suite.plan import CASES, Column, Row
from suite.work import Work

#: People, vehicles, traffic lights and signs in Cityscapes' train ids, and the group of each id.
GROUPS = ((11, 12), (13, 14, 15), (6,), (7,))
GROUPED = np.array([next((at for at, ids in enumerate(GROUPS) if each in ids), UNLABELLED) for each in range(256)])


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


def measure(work: Work, cases: Iterable[str], columns: Mapping[str, Column], boxed: bool = False) -> Iterator[Line]:
    """`columns` has `source`. The labels alone decide which classes count, so all of a row count the same ones.

    With `boxed`, only rows with boxes are scored.
    """
    for case in cases:
        rows = {name: part for name, part in work.rows(case).items() if not boxed or CASES[case].rows[name].boxes}
        folders = work.grid(case, columns, rows)
        for name, part in rows.items():
            frames = work.sets.frames(part)
            count, against = (_box_counts, _box_score) if CASES[case].rows[name].boxes else (_counts, _miou)
            scores = {}
            for column in columns:
                pairs = ([_ids(folders[each, name], frame) for each in ("source", column)] for frame in frames)
                counts = np.stack([count(frame, both) for frame, both in zip(frames, pairs, strict=True)])
                scores[column] = against(summed(counts, blocks_of(range(len(frames)))))
            yield Line(case, CASES[case].rows[name], len(frames), scores)


def _ids(predictions: Path, frame: Frame) -> np.ndarray:
    return np.asarray(Image.open(predictions / f"{frame.image.stem}.png"))


def _counts(frame: Frame, both: Sequence[np.ndarray]) -> np.ndarray:
    label = np.asarray(Image.open(frame.label))
    return np.stack([overlaps(label, ids, UNLABELLED - 1) for ids in both])


def _miou(blocks: np.ndarray) -> Score:
    change = from_blocks(blocks).mean
    return Score(float(mean_iou(blocks[:, 1].sum(0))), change.value, change.margin())


def _box_counts(frame: Frame, both: Sequence[np.ndarray]) -> np.ndarray:
    lines = (line.split() for line in frame.label.read_text(encoding="ascii").splitlines() if line.strip())
    boxes = [Box(int(GROUPED[int(kind)]), *map(float, corners)) for kind, *corners in lines]
    return by_boxes(boxes, [GROUPED[ids] for ids in both], len(GROUPS), range(len(GROUPS)))[0]


def _box_score(blocks: np.ndarray) -> Score:
    (change,) = jackknifed(blocks, lambda counts: np.diff(box_score(counts).mean(-1)))
    return Score(float(box_score(blocks.sum(0))[1].mean()), change.value, change.margin())
