"""The last layer of a model, as the subspace mathematics sees it."""

from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class SummedConvs(nn.ModuleList):
    """Convolutions over the same features whose outputs add up, as in DeepLabV2's classifier."""

    def forward(self, features: Tensor) -> Tensor:
        return torch.stack([conv(features) for conv in self]).sum(0)


class Adapter(Protocol):
    """An affine map of features that can also be folded into the linear layer after it."""

    def __call__(self, features: Tensor) -> Tensor: ...

    def fold(self, weight: Tensor) -> Tensor: ...


class Classifier:
    """Maps features (N, L, ...) to logits (N, C, ...).

    A linear layer, a convolution or `SummedConvs` is `linear` and has closed forms. Any other module must treat
    each pixel on its own. A single sigmoid logit z is shown as the two logits (−z/2, z/2).
    """

    def __init__(self, module: nn.Module, classes: int, width: int) -> None:
        self.module = module
        self.binary = classes == 1
        self.classes = max(classes, 2)
        self.width = width
        members = list(module) if isinstance(module, SummedConvs) else [module]
        self.layers = [each for each in members if isinstance(each, nn.Conv2d | nn.Linear) and _is_linear(each)]
        self.linear = len(self.layers) == len(members)

    def __call__(self, features: Tensor, adapter: Adapter | None = None) -> Tensor:
        return self.two_sided(self.raw(features, adapter))

    def raw(self, features: Tensor, adapter: Adapter | None = None) -> Tensor:
        """The module's own output on adapted features."""
        if adapter is None or not self.linear:
            # By class, because a network overrides the instance's forward while it runs.
            return type(self.module).forward(self.module, features if adapter is None else adapter(features))
        first, *others = (_apply(layer, features, adapter.fold(layer.weight)) for layer in self.layers)
        return sum(others, first)

    def two_sided(self, raw: Tensor) -> Tensor:
        return torch.cat([-raw, raw], 1) / 2 if self.binary else raw

    def rows(self) -> Tensor:
        """The weights of a linear classifier as (C, taps, L). A 1 × 1 convolution has one tap."""
        taps = [layer.weight.detach().reshape(len(layer.weight), self.width, -1) for layer in self.layers]
        rows = torch.cat(taps, 2).transpose(1, 2)
        return torch.cat([-rows, rows]) / 2 if self.binary else rows


def as_samples(maps: Tensor) -> Tensor:
    """(N, L, ...) to (samples, L): in segmentation every pixel is a sample."""
    return maps.movedim(1, -1).reshape(-1, maps.shape[1])


def _is_linear(module: nn.Conv2d | nn.Linear) -> bool:
    if isinstance(module, nn.Conv2d):
        return type(module).forward is nn.Conv2d.forward and module.groups == 1
    return type(module).forward is nn.Linear.forward


def _apply(layer: nn.Conv2d | nn.Linear, features: Tensor, weight: Tensor) -> Tensor:
    if isinstance(layer, nn.Conv2d):
        return layer._conv_forward(features, weight, layer.bias)
    return F.linear(features, weight, layer.bias)
