"""Labels for frames: the model's own on clean ones, and the mentor's with the model's detail on the others."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.finetuning.examples import Example, coarse, packed
from gold_seg.mentor.head import Mentor
from gold_seg.methods.base import Method
from gold_seg.methods.registry import build_method
from gold_seg.methods.source_data import Source
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.streams.base import IGNORE, Sample


@contextmanager
def correcting(network: SegmentationNetwork, source: Source | None = None, **settings: Any) -> Iterator[Method]:
    """`gold`, since a weak model shows no detail at night without it."""
    method = build_method("gold", network, source, **settings)
    try:
        yield method
    finally:
        method.remove()


@torch.no_grad()
def example_of(
    network: SegmentationNetwork, images: Tensor, logits: Tensor, mentor: Mentor | None = None, weight: float = 0.0
) -> Example:
    """`logits` are the model's, and `weight` is the mentor's against those."""
    target = coarse(logits).float().log_softmax(1)
    if mentor and weight:
        target = mentor.detailed(mentor(network.to_pixels(images)), target, weight)
    return Example(packed(network, images), target.half().cpu())


def with_truth(predictor: Predictor, sample: Sample, examples: list[Example]) -> list[Example]:
    """Where people have labelled the frame, their labels take the place of the examples' targets."""
    if not isinstance(sample.label, np.ndarray) or len(truths := _truths(predictor, sample)) != len(examples):
        return examples
    found = []
    for (frame, target, _), truth in zip(examples, truths, strict=True):
        classes = torch.arange(target.shape[1])[:, None, None]
        shares = F.interpolate((truth == classes)[None].float(), target.shape[2:], mode="area")
        joined = shares + (1 - shares.sum(1, keepdim=True)) * target.float().exp()
        found.append(Example(frame, joined.clamp_min(1e-4).log().half(), truth))
    return found


def _truths(predictor: Predictor, sample: Sample) -> list[Tensor]:
    """The label as the test pipeline resizes, pads and cuts the frame. A white frame shows where the padding is."""
    network = predictor.network
    assert isinstance(network, SegmentationNetwork)
    white = network.to_pixels(predictor.prepare([np.full_like(sample.image, 255)]))
    inside = white[0].amin(0).cpu() > 0.95
    rows, columns = (inside.any(axis).nonzero()[:, 0] for axis in (1, 0))
    if len(white) > 1 or not len(rows):
        return []
    truth = torch.full((1, 1, *inside.shape), float(IGNORE))
    label = torch.tensor(sample.label)[None, None].float()
    truth[..., rows[:, None], columns] = F.interpolate(label, (len(rows), len(columns)), mode="nearest-exact")
    return [window[0, 0].byte() for window in network.windows(truth)]
