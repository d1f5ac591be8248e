"""One pass of both models over a drive, and all that is kept of it. Nothing here grows with the drive's length."""

import dataclasses
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from gold_seg.comparison import objects
from gold_seg.comparison.boxes import Boxes, in_pixels
from gold_seg.comparison.changes import blocks_of, summed
from gold_seg.comparison.conditions import Stretch, condition_at
from gold_seg.comparison.contenders import Contender, digest
from gold_seg.comparison.examples import Examples, Frame
from gold_seg.comparison.flicker import Flicker
from gold_seg.comparison.pool import Pool, disputed
from gold_seg.comparison.trained_on import BITS, Copies, signature
from gold_seg.core.iou import HITS, UNION, UNLABELLED, iou, overlaps
from gold_seg.errors import blamed_on
from gold_seg.mentor.head import Judge
from gold_seg.streams.base import Sample, Stream, Unreadable

#: The mentor is slow, so it sees this many evenly spaced frames of a condition.
MENTOR_FRAMES = 32
MOST_PARTS, REMEMBERED_VIEWS = 64, 512
#: Frames whose signatures differ in at most this many bits show one view, as when the car stands.
SAME_VIEW = BITS // 50
#: What is kept as `Blocks`: overlaps with labels and with the mentor, and objects by boxes and by the labels' regions.
BLOCKED = ("labels", "mentor", "boxes", "regions")


@dataclass(frozen=True)
class Plan:
    """What the passes over all drives share. It can be sent to a worker."""

    #: Of both models together.
    sha256: str
    classes: int
    #: The classes whose regions are counted as objects, and those that are people.
    things: Sequence[int]
    people: Sequence[int]
    #: Each drive's, by its name. A drive's number is its place here.
    stretches: Mapping[str, Sequence[Stretch]]
    #: Each condition's frames.
    lengths: Mapping[str, int]
    trained: Copies
    boxes: Boxes | None = None


class Blocks:
    """Sums of counts over runs of frames. A frame that repeats an earlier one joins that one's run."""

    def __init__(self) -> None:
        self.parts: list[np.ndarray] = []
        self.recent: dict[int, int] = {}
        self.frames, self.views, self.stride = 0, 0, 1

    def add(self, counts: np.ndarray, mark: str) -> None:
        bits = int(mark, 16)
        view = next((at for seen, at in self.recent.items() if (seen ^ bits).bit_count() <= SAME_VIEW), self.views)
        if view == self.views:
            self.recent[bits], self.views = view, view + 1
            if len(self.recent) > REMEMBERED_VIEWS:
                del self.recent[next(iter(self.recent))]
        if view // self.stride == MOST_PARTS:
            self.parts, self.stride = list(map(np.add, self.parts[::2], self.parts[1::2])), 2 * self.stride
        if view // self.stride == len(self.parts):
            self.parts.append(np.zeros_like(counts))
        self.parts[view // self.stride] += counts
        self.frames += 1

    def finish(self) -> dict[str, Any] | None:
        counts = np.array(self.parts)
        return (
            {"frames": self.frames, "counts": summed(counts, blocks_of(range(len(counts))))} if counts.any() else None
        )


class Condition:
    """One drive's part of it."""

    def __init__(self, plan: Plan, length: int, mentor: Judge | None) -> None:
        self.plan, self.mentor, self.length = plan, mentor, length
        self.frames = self.left_out = self.unreadable = self.mentor_due = 0
        self.blocks = {name: Blocks() for name in BLOCKED}
        self.pool, self.examples = Pool(plan.classes), Examples(length, plan.people)
        #: The sizes of the cells where no label speaks, and the counts of `Flicker`.
        self.unlabelled, self.flicker = np.zeros((plan.classes, plan.classes), np.int64), np.zeros(3, np.int64)

    def add(
        self, frame: Frame, sample: Sample, both: Sequence[np.ndarray], boxes: Sequence[objects.Box] | None
    ) -> None:
        classes, label = self.plan.classes, sample.label
        missed: list[objects.Box] = []
        cells = both[0].astype(np.uint16 if classes <= 256 else np.intp) * classes + both[1]
        sizes = self.pool.add(frame.drive, frame.position, frame.seed, sample.image, cells)
        if isinstance(label, np.ndarray) and (void := label == UNLABELLED).mean() < 1:
            counts = self._add_overlaps("labels", frame, sample.image, both, label)
            counts, missed = objects.by_regions(label, both, counts, self.plan.things)
            self.blocks["regions"].add(counts, frame.mark)
            # A label with a few shapes says nothing of the rest of its frame.
            if void.mean() > 0.5:
                self.unlabelled += np.bincount(cells[void], minlength=classes**2).reshape(classes, -1)
        else:
            self.unlabelled += sizes
            if self.mentor and boxes is None and not self.blocks["labels"].frames and self._mentors_turn():
                wanted, known = self.mentor.map_of(sample.image), self.mentor.known
                self._add_overlaps("mentor", frame, sample.image, both, wanted.astype(both[0].dtype), known)
        if boxes is not None:
            missed = self._add_boxes(frame, sample.image, both, boxes)
        for box in missed:
            self.examples.miss(frame, sample.image, both, box)
        self.examples.offer(frame, sample, self.frames + self.left_out, both[0], disputed(sizes))
        self.frames += 1

    def finish(self) -> dict[str, Any]:
        sums = {key: vars(self)[key] for key in ("frames", "left_out", "unreadable", "unlabelled", "flicker")}
        blocks = {name: each.finish() for name, each in self.blocks.items()}
        return sums | blocks | self.pool.finish() | self.examples.finish()

    def _add_overlaps(
        self,
        basis: str,
        frame: Frame,
        image: np.ndarray,
        both: Sequence[np.ndarray],
        wanted: np.ndarray,
        known: Any = 1,
    ) -> np.ndarray:
        counts = np.stack([overlaps(wanted, ids, self.plan.classes) for ids in both]) * known
        self.blocks[basis].add(counts, frame.mark)
        wrong, scores = counts[:, UNION] - counts[:, HITS], np.nan_to_num(iou(counts))
        lost = (wrong[1] - wrong[0] + counts[0, HITS] - counts[1, HITS]) * (scores[1] <= scores[0])
        self.examples.show(frame, image, [*both, wanted], basis, lost)
        return counts

    def _add_boxes(
        self, frame: Frame, image: np.ndarray, both: Sequence[np.ndarray], boxes: Sequence[objects.Box]
    ) -> list[objects.Box]:
        assert self.plan.boxes
        counts, missed = objects.by_boxes(boxes, both, self.plan.classes, self.plan.boxes.kinds)
        self.blocks["boxes"].add(counts, frame.mark)
        drawn = np.full_like(both[0], UNLABELLED - 1)
        for box in sorted(boxes, key=lambda each: each.top - each.bottom):
            drawn[box.window()] = box.kind
        inside, outside = counts[:, objects.INSIDE], counts[:, objects.PIXELS] - counts[:, objects.INSIDE]
        scores = objects.box_score(counts)
        lost = (outside[1] - outside[0] + inside[0] - inside[1]) * (scores[1] <= scores[0])
        self.examples.show(frame, image, [*both, drawn], "boxes", lost)
        return missed

    def _mentors_turn(self) -> bool:
        if due := self.frames + self.left_out >= self.mentor_due:
            self.mentor_due = self.frames + self.left_out + math.ceil(self.length / MENTOR_FRAMES)
        return due


def gather(
    plan: Plan,
    name: str,
    drive: Stream,
    contenders: Sequence[Contender],
    mentor: Judge | None,
    advance: Callable[[int, str], None] = lambda *_: None,
) -> dict[str, Any]:
    """`conditions` has what `Condition.finish` gives, by name, and `boxed` the entries of boxes that were used."""
    stretches, number, boxed = plan.stretches[name], list(plan.stretches).index(name), []
    conditions = {each.condition: Condition(plan, plan.lengths[each.condition], mentor) for each in stretches}
    flickers = {each.camera: Flicker(bool(drive.rate)) for each in stretches}
    # A method starts each drive anew, and keeps its state through every change of weather, as on the road.
    for camera in flickers:
        for contender in contenders:
            if contender.reset:
                contender.reset(camera)
    position = -1
    with closing(drive.read()) as items:
        for position, sample in enumerate(items):
            if isinstance(sample, Unreadable):
                logging.getLogger(__name__).warning("Skipped %s: %s", sample.name, sample.reason)
                conditions[condition_at(stretches, None, position)].unreadable += 1
                continue
            sample = sample if drive.cameras else dataclasses.replace(sample, camera=None)
            title, mark = condition_at(stretches, sample.camera or "", position), signature(sample.image)
            condition, flicker, judged = conditions[title], flickers[sample.camera or ""], mark not in plan.trained
            both = [_predicted(each, sample) for each in contenders if judged or each.reset]
            if judged:
                seed = int(digest([plan.sha256, name, position, mark]), 16)
                if entry := plan.boxes.entry_of(sample, plan.stretches) if plan.boxes else None:
                    boxed.append(entry.name)
                boxes = in_pixels(entry, sample.image) if entry else None
                condition.add(Frame(number, position, frame_name(sample), mark, seed), sample, both, boxes)
                condition.flicker += flicker.add(sample.image, mark, both)
            else:
                condition.left_out += 1
                flicker.skip()
            advance(position + 1, title)
    conditions[stretches[-1].condition].unreadable += max((drive.length or 0) - position - 1, 0)
    return {"conditions": {title: each.finish() for title, each in conditions.items()}, "boxed": boxed}


def frame_name(sample: Sample) -> str:
    return sample.name + (sample.path.suffix if sample.path else "")


def _predicted(contender: Contender, sample: Sample) -> np.ndarray:
    height, width = sample.image.shape[:2]
    with blamed_on(f"{contender.name} fails on {sample.path or sample.name} ({width}×{height} pixels)"):
        return contender.predict(dataclasses.replace(sample, label=None))
