"""The guard against a classifier that has learnt to give one answer."""

from typing import NamedTuple

from torch import Tensor

from gold_seg.core.guard import class_shares

#: One image's weight in the running class frequencies.
FREQUENCY_MOMENTUM = 0.02
#: A collapse is one class above this frequency, where the source weights give it less by the margin.
COLLAPSE_FREQUENCY, COLLAPSE_MARGIN = 0.8, 0.2
#: Asking the source weights costs a pass, and a scene may really be of one class.
STEPS_BETWEEN_CHECKS = 10


class Frequencies(NamedTuple):
    """How often each class is predicted, (C,): in the latest batch, and in a running mean that includes it."""

    latest: Tensor
    running: Tensor


def frequencies_of(logits: Tensor, before: Tensor | None) -> Frequencies:
    latest, momentum = class_shares(logits), 1 - (1 - FREQUENCY_MOMENTUM) ** len(logits)
    return Frequencies(latest, latest if before is None else before.lerp(latest, momentum))
