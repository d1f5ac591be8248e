"""The two optimisers that the methods' papers use."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import nn

from gold_seg.errors import UserError
from gold_seg.settings import require_range


@dataclass
class OptimizerSettings:
    """A base for a method's settings. `momentum` is SGD's, or Adam's β₁."""

    optimizer: Literal["adam", "sgd"] = "adam"
    lr: float = 1e-3
    momentum: float = 0.9
    weight_decay: float = 0.0

    def __post_init__(self) -> None:
        require_range(self, 0, math.inf, "lr", "weight_decay")
        require_range(self, 0, 0.9999, "momentum")


def build_optimizer(parameters: Iterable[nn.Parameter], settings: OptimizerSettings) -> torch.optim.Optimizer:
    chosen, lr, decay = list(parameters), settings.lr, settings.weight_decay
    if not chosen:
        raise UserError("This method trains the scale and shift of normalisation layers, and the model has none.")
    if settings.optimizer == "sgd":
        return torch.optim.SGD(chosen, lr, momentum=settings.momentum, weight_decay=decay, foreach=True)
    return torch.optim.Adam(chosen, lr, betas=(settings.momentum, 0.999), weight_decay=decay, foreach=True)
