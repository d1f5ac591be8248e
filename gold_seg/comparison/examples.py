"""The few frames of a condition that are worth keeping: those that show a regression, and those to label next."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from gold_seg.comparison import pictures
from gold_seg.comparison.objects import Box
from gold_seg.comparison.trained_on import near
from gold_seg.streams.base import Sample

SHOWN, SHOWN_WIDTH, MOST_MISSED = 3, 640, 400
#: Of each of this many parts of a condition, one frame may be proposed for labelling.
PARTS = 64
Record = dict[str, Any]


class Frame(NamedTuple):
    """`drive` is a number, `mark` the frame's `signature`, and `seed` decides which of its pixels are sampled."""

    drive: int
    position: int
    name: str
    mark: str
    seed: int


class Examples:
    """`length` is the whole condition's, and `people` are class ids."""

    def __init__(self, length: int, people: Collection[int]) -> None:
        self.length, self.people, self.picture = length, people, b""
        self.shots: list[Record] = []
        self.missed: list[Record] = []
        self.offers: dict[int, Record] = {}

    def show(self, frame: Frame, image: np.ndarray, maps: Sequence[np.ndarray], basis: str, lost: np.ndarray) -> None:
        """Keep the frame for each class of which it `lost` the most pixels so far. The last map is the reference."""
        shot: Record = {"name": frame.name, "mark": frame.mark, "basis": basis, "lost": lost}
        self.shots = worst_shots([*self.shots, shot], SHOWN) if lost.max() > 0 else self.shots
        if self.shots and self.shots[-1] is shot:
            size = pictures.size_within(image, SHOWN_WIDTH)
            small = [cv2.resize(ids, size, interpolation=cv2.INTER_NEAREST_EXACT) for ids in maps]
            shot |= {"image": pictures.jpeg(image, SHOWN_WIDTH), "maps": pictures.png(np.vstack(small))}

    def miss(self, frame: Frame, image: np.ndarray, both: Sequence[np.ndarray], box: Box) -> None:
        record = {"name": frame.name, "kind": box.kind, "rank": [box.kind in self.people, box.bottom - box.top]}
        self.missed = first_missed([*self.missed, record], MOST_MISSED)
        if any(each is record for each in self.missed):
            record |= {"box": [round(each) for each in box[1:5]], "image": pictures.of_object(image, both, box)}

    def offer(self, frame: Frame, sample: Sample, index: int, old: np.ndarray, disputed: np.ndarray) -> None:
        """`index` counts the condition's frames, and `disputed` the pixels that one model alone gives each class."""
        if not self.picture or index == self.length // 2:
            self.picture = pictures.jpeg(sample.image, SHOWN_WIDTH // 2)
        part, score = min(index * PARTS // self.length, PARTS), float(np.sqrt(disputed).sum())
        if sample.label is None and score > self.offers.get(part, {"score": 0})["score"]:
            # A video's frames have numbers for names.
            nameless = sample.path is None and sample.drive and not frame.name.startswith(f"{sample.drive}/")
            name = f"{sample.drive}/{frame.name}" if nameless and frame.name.split("/")[-1].isdecimal() else frame.name
            place = {"name": name, "mark": frame.mark, "drive": frame.drive, "position": frame.position}
            self.offers[part] = place | {"score": score, "disputed": disputed, "mask": pictures.png(old)}

    def finish(self) -> Record:
        return {"picture": self.picture, "shots": self.shots, "missed": self.missed, "offers": [*self.offers.values()]}


def shots_of(shots: Sequence[Record], basis: str, kind: int, most: int) -> list[Record]:
    """Those on which the class lost the most by that basis, without near copies."""
    kept: list[Record] = []
    own = (each for each in shots if each["basis"] == basis and each["lost"][kind] > 0)
    for shot in sorted(own, key=lambda each: -each["lost"][kind]):
        if len(kept) < most and not any(near(shot["mark"], other["mark"]) for other in kept):
            kept.append(shot)
    return kept


def worst_shots(shots: Sequence[Record], most: int) -> list[Record]:
    """Those that are among the `most` worst of any class, in their order."""
    wanted = {(each["basis"], kind) for each in shots for kind in np.flatnonzero(each["lost"] > 0).tolist()}
    kept = {id(each) for basis, kind in wanted for each in shots_of(shots, basis, kind, most)}
    return [each for each in shots if id(each) in kept]


def first_missed(missed: Sequence[Record], most: int) -> list[Record]:
    """People first, and then the tallest."""
    return sorted(missed, key=lambda each: each["rank"], reverse=True)[:most]
