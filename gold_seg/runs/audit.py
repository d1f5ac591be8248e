"""`--audit`: the source's and the method's agreement with the mentor, on evenly spaced frames of a run."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gold_seg.core.state import Stateful
from gold_seg.mentor.agreement import CONFIDENCE, FEWEST_STRETCHES, agreement, class_agreements, judge, overlaps
from gold_seg.mentor.head import Mentor
from gold_seg.viz.gallery import save_audited
from gold_seg.viz.shot import Shot

MOST_FRAMES = 48
BLIND = "This model has learnt from the same mentor, so the mentor's own mistakes count in its favour."


class Audit(Stateful):
    """`length` is the stream's, if it has one. With `blind`, the method has learnt from this mentor."""

    stateful = ("frames", "stride", "wait")

    def __init__(self, mentor: Mentor, length: int | None, cameras: int, blind: bool) -> None:
        self.mentor, self.blind = mentor, blind
        self.frames: list[dict[str, Any]] = []
        self.stride, self.wait = math.ceil((length or 1) / MOST_FRAMES), 0
        # Cameras take turns, and each must have its share of the sample.
        while math.gcd(self.stride, cameras) > 1:
            self.stride += 1

    def takes_next(self) -> bool:
        """Ask once for each frame."""
        self.wait = (self.wait or self.stride) - 1
        return self.wait == self.stride - 1

    def add(self, shot: Shot, palette: Sequence[Sequence[int]], folder: Path) -> None:
        assert shot.source is not None
        known, wanted = self.mentor.head.known, self.mentor.map_of(shot.image)
        counts = np.stack([overlaps(wanted, ids, len(known)) for ids in (shot.source, shot.prediction)])
        self.frames.append({"index": shot.index, "name": shot.name, "counts": torch.from_numpy(counts) * known.cpu()})
        save_audited(shot, wanted, palette, folder)
        if len(self.frames) > MOST_FRAMES:  # a stream with no known end
            self.frames, self.wait, self.stride = self.frames[::2], 2 * self.stride - 1, 2 * self.stride

    def results(self, classes: Sequence[str]) -> dict[str, Any]:
        counts = np.stack([frame["counts"].numpy() for frame in self.frames])
        found = judge(counts)
        text = f"On {len(counts)} frames, agreement with the mentor went from {found.source:.1f} to {found.adapted:.1f}"
        if found.interval:
            text += f" ({CONFIDENCE:.0%} interval of the change: {found.interval[0]:+.1f} to {found.interval[1]:+.1f})."
        else:
            text += f", and a verdict needs {FEWEST_STRETCHES} frames."
        verdict = (
            "It is unclear whether adaptation helped" if found.verdict == "unclear" else f"Adaptation {found.verdict}"
        )
        by_class = zip(classes, class_agreements(counts.sum(0)).T, strict=True)
        return found._asdict() | {
            "summary": " ".join([f"{verdict}.", text, *[BLIND] * self.blind]),
            "blind": self.blind,
            "backbone": self.mentor.head.backbone,
            "classes": {name: _pair(both) for name, both in by_class if not np.isnan(both).all()},
            "frames": [
                {"index": frame["index"], "name": frame["name"]} | _pair(both)
                for frame, both in zip(self.frames, agreement(counts), strict=True)
            ],
        }


def _pair(both: np.ndarray) -> dict[str, float | None]:
    return {key: None if np.isnan(x) else float(x) for key, x in zip(("source", "adapted"), both, strict=True)}
