"""How far the statistics of a layer have moved, in each channel's own units."""

import torch
from torch import Tensor

from gold_seg.core.statistics.layers import NormLayer

#: A channel is active if its output varies by at least this fraction of the most active one's.
ACTIVE = 0.05
#: A variance counts as at least this fraction of the source's.
LEAST_VARIANCE = 1e-3


def active_channels(layer: NormLayer, variance: Tensor) -> Tensor:
    """1 for the channels that carry signal, and 0 for those that training has switched off."""
    spread = variance.sqrt()
    if layer.is_batch_norm:
        weight = 1 if layer.module.weight is None else layer.module.weight.detach().abs()
        spread = weight * spread / (variance + layer.eps).sqrt()
    return (spread > ACTIVE * spread.max()).float()


def coordinates(moments: Tensor, unit: Tensor) -> Tensor:
    """Means and variances (..., 2, C) as means in deviations and the logarithms of deviations. `unit` is (2, C): the
    source's deviations and variances.
    """
    mean, variance = (moments / unit).unbind(-2)
    return torch.stack([mean, (variance + LEAST_VARIANCE).log() / 2], -2)
