"""How a changed model does on the held-out frames, against the source model."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.comparison.changes import Change, blocks_of, from_blocks, summed
from gold_seg.core.iou import judged, overlaps
from gold_seg.finetuning.examples import Example, unpacked
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.streams.sampling import evenly

#: The source model is surer than it is right. At its own odds, clean frames seemed to lose thrice what labels showed.
SOFTER = 1.5
#: At the whole step, one frame's loss deviates by at least this much. A few frames that lack a rare class agree more.
SPREAD = 2.0
#: During training, so many clean frames are scored.
WATCHED_FRAMES = 8
#: From the network's input to its logits.
Model = Callable[[Tensor], Tensor]


class Loss(NamedTuple):
    """In mIoU, with a margin of two standard errors."""

    value: float
    margin: float


class HeldOut:
    """`source` is the model as it came. With `learns_day`, the `clean` examples hold pseudo-labels and not its odds."""

    def __init__(
        self, source: Predictor, drives: Mapping[str, Sequence[Example]], clean: Sequence[Example], learns_day: bool
    ) -> None:
        assert isinstance(source.network, SegmentationNetwork)
        self.source, self.network, self.clean, self.learns_day = source, source.network, clean, learns_day
        #: Where a gain counts.
        self.conditions = dict(drives) | ({"clean frames": clean} if learns_day else {})
        self.labelled = [at for at, each in enumerate(clean) if each.truth is not None]
        own = plain(self.network)
        self.before = {name: self._counts(own, examples) for name, examples in self.conditions.items()}
        self.day_before = self._counts(own, clean, expected=not learns_day)

    def gains(self, model: Model, reset: Callable[[], None] | None = None) -> dict[str, float]:
        """In mIoU by condition. A model that adapts has a `reset`, and sees each condition's first frame twice."""
        found = {}
        for name, examples in self.conditions.items():
            if reset:
                reset()
                model(unpacked(self.network, examples[0].frame))
            found[name] = _change(self.before[name], self._counts(model, examples)).value
        return found

    def day_loss(self, model: Model, share: float) -> Loss:
        """`share` is how far the model has gone toward the trained weights, which sets the least margin.

        A few labels don't vouch for the other frames, so the worse of the two kinds counts.
        """
        after, losses = self._counts(model, self.clean, expected=not self.learns_day), []
        for part in (range(len(after)), self.labelled):
            if len(part) >= min(2, len(after)):
                change = _change(self.day_before[part], after[part])
                losses.append(Loss(-change.value, 2 * change.error if change.freedom >= 1 else abs(change.value)))
        value, margin = max(losses)
        # A gain against the source's own odds is no gain, so it makes up for no doubt.
        unearned = 0 if self.learns_day or len(self.labelled) == len(after) else max(-value, 0)
        return Loss(value, max(margin, 2 * share * SPREAD / len(after) ** 0.5 + unearned))

    def quick_day_loss(self, model: Model) -> float:
        part = evenly(range(len(self.clean)), WATCHED_FRAMES)
        after = self._counts(model, [self.clean[at] for at in part], expected=not self.learns_day)
        return -_change(self.day_before[part], after).value

    @cached_property
    def _recurring(self) -> np.ndarray:
        """Which classes (C,) lead in enough cells of two clean frames.

        Softened odds give some of every frame to an absent class, whose IoU of 0 would dilute any loss. A class in one
        frame alone is one object, which a slight change may flip.
        """
        targets = (self.source.merged(each.target.float()) for each in self.clean)
        maps = ((each[0].argmax(0).numpy(), each.shape[1]) for each in targets)
        frames = np.sum([judged(overlaps(ids, ids, classes)) for ids, classes in maps], 0)
        return frames >= min(2, frames.max())

    @torch.no_grad()
    def _counts(self, model: Model, examples: Sequence[Example], expected: bool = False) -> np.ndarray:
        """(frames, 3, C), against people's labels where frames have them, and otherwise against the targets.

        With `expected`, those count as the odds of each class, so that a change where the source model is unsure costs
        little. Plain agreement would count every change as a loss.
        """
        counts, merged = [], self.source.merged
        for frame, target, truth in examples:
            logits, wanted = merged(model(unpacked(self.network, frame)).float()), merged(target.float())
            if truth is not None:
                ids = truth[1::2, 1::2].numpy()
                counts.append(overlaps(ids, _ids(logits, ids.shape), wanted.shape[1]))
            elif expected:
                odds = F.interpolate(wanted / SOFTER, scale_factor=2, mode="bilinear").softmax(1)[0]
                counts.append(expected_overlaps(odds.numpy(), _ids(logits, odds.shape[1:])) * self._recurring)
            else:
                counts.append(overlaps(wanted[0].argmax(0).numpy(), _ids(logits, wanted.shape[2:]), wanted.shape[1]))
        return np.stack(counts)


def plain(network: SegmentationNetwork) -> Model:
    return lambda images: network(images).logits


def mean_of(gains: Mapping[str, float]) -> float:
    """Each condition counts alike, whatever its size."""
    return float(np.mean(np.nan_to_num(list(gains.values()))))


def _change(before: np.ndarray, after: np.ndarray) -> Change:
    return from_blocks(summed(np.stack([before, after], 1), blocks_of(range(len(before))))).mean


def expected_overlaps(odds: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The mean of `overlaps` over labels that are drawn from the probabilities (C, H, W)."""
    right = np.take_along_axis(odds, predicted[None], 0).ravel()
    hits, wanted = np.bincount(predicted.ravel(), right, len(odds)), odds.sum((1, 2), dtype=float)
    return np.stack([hits, wanted + np.bincount(predicted.ravel(), minlength=len(odds)) - hits, wanted])


def _ids(logits: Tensor, size: Sequence[int]) -> np.ndarray:
    return F.interpolate(logits, tuple(size), mode="bilinear")[0].max(0).indices.cpu().numpy()
