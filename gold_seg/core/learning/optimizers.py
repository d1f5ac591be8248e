"""The two optimisers that the methods' papers use."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import nn

from gold_seg.errors import UserError
from gold_seg.settings import NonNegative


@dataclass
class OptimizerSettings:
    """A base for a method's settings. `momentum` is SGD's, or Adam's β₁."""

    optimizer: Literal["adam", "sgd"] = "adam"
    lr: NonNegative = 1e-3
    momentum: Annotated[float, Field(ge=0, le=0.9999)] = 0.9
    weight_decay: NonNegative = 0.0


def build_optimizer(parameters: Iterable[nn.Parameter], settings: OptimizerSettings) -> torch.optim.Optimizer:
    chosen, lr, decay = list(parameters), settings.lr, settings.weight_decay
    if not chosen:
        raise UserError("This method trains the scale and shift of normalisation layers, and the model has none.")
    if settings.optimizer == "sgd":
        return torch.optim.SGD(chosen, lr, momentum=settings.momentum, weight_decay=decay, foreach=True)
    return torch.optim.Adam(chosen, lr, betas=(settings.momentum, 0.999), weight_decay=decay, foreach=True)
