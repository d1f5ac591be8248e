"""What is known of the source domain: labelled images, their class prototypes, or a calibration."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from gold_seg.core.network import Network
from gold_seg.errors import UserError
from gold_seg.gold.prototypes import LabelledBatch, class_prototypes

if TYPE_CHECKING:
    from gold_seg.gated.correction import Correction

logger = logging.getLogger(__name__)


@dataclass
class SourceImages:
    """`load` turns indices below `count` into images, as the network takes them, and labels, on its device."""

    count: int
    load: Callable[[Sequence[int]], LabelledBatch]

    def sample(self, size: int) -> LabelledBatch:
        return self.load(torch.randperm(self.count)[:size].tolist())

    def batches(self, size: int) -> Iterator[LabelledBatch]:
        for start in range(0, self.count, size):
            yield self.load(range(start, min(start + size, self.count)))


class MentorHead(NamedTuple):
    """A linear layer, (C, L) and (C,), on the features of the backbone with this name and fingerprint."""

    backbone: str
    fingerprint: str
    weight: Tensor
    bias: Tensor
    #: (C,): whether the clean frames showed each class.
    known: Tensor


@dataclass
class Calibration:
    """What was learnt about a model beforehand."""

    correction: "Correction"
    mentor: MentorHead | None = None
    #: In a lesson, the values that stand in for the model's parameters while the gate is open, by name.
    lesson: dict[str, Tensor] = field(default_factory=dict)
    #: The perceptual hashes of the frames that the lesson was trained on.
    trained_on: list[str] = field(default_factory=list)


@dataclass
class Source:
    images: SourceImages | None = None
    prototypes: Tensor | None = None
    calibration: Calibration | None = None

    def best_prototypes(self, network: Network, method: str) -> tuple[Tensor, str]:
        """Prototypes (C, L), and where they are from. `method` is the name for messages."""
        classifier = network.classifier
        if self.prototypes is not None:
            return self.prototypes.to(network.device), "given"
        if self.images is not None:
            return class_prototypes(network, self.images.batches(200)), "source images"
        if not classifier.found:
            # The features are the logits, in which each class has an axis of its own.
            return classifier.two_sided(torch.eye(classifier.width, device=network.device)).T, "class axes"
        if not classifier.linear:
            raise UserError(f"With a classifier that is not linear, the method '{method}' needs --prototypes.")
        logger.warning("No source prototypes were given, so '%s' uses the classifier's rows instead.", method)
        return classifier.rows().sum(1).float(), "classifier rows"
