"""Means and variances by channel: measuring and mixing them."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from gold_seg.core.classifier import as_samples

Moments = tuple[Tensor, Tensor]
#: Maps are subsampled down to about this many pixels on their short side.
SAMPLED_SIDE = 32
#: A layer whose statistics would rest on fewer values a channel, as behind global pooling, keeps the source's.
FEWEST_VALUES = 32


def moments(maps: Tensor) -> Moments:
    """Of (N, L, ...)."""
    return channel_moments(as_samples(maps.detach()).float().contiguous())


def channel_moments(maps: Tensor) -> Moments:
    """Of float32 (N, L, ...), in the memory layout that it has."""
    if not torch.compiler.is_compiling():
        # BatchNorm's own kernel is several times as fast as torch.var_mean, but Apple's GPUs lack it.
        with suppress(NotImplementedError):
            return torch.batch_norm_update_stats(maps, None, None, 0.0)
    axes = [0, *range(2, maps.dim())]
    mean = maps.mean(axes, keepdim=True)
    return mean.flatten(), (maps - mean).square().mean(axes)


def source_moments(layer: Any) -> Moments:
    return layer.running_mean, layer.running_var


def subsampled(maps: Tensor, odd: bool = False) -> Tensor:
    """The middle of each cell of a large map, since its border shows the padding.

    Behind a transposed convolution the stride must be `odd`: an even one would see the pixels of one tap alone.
    """
    stride = min(maps.shape[2:]) // SAMPLED_SIDE | odd if maps.dim() == 4 else 1
    if stride <= 1:
        return maps
    start = stride // 2
    if torch.compiler.is_compiling():
        return maps[..., start::stride, start::stride]
    # The same in one operator call.
    size, (*outer, down, across) = [len(range(start, side, stride)) for side in maps.shape[2:]], maps.stride()
    offset = int(maps.storage_offset()) + start * (down + across)
    view = maps.as_strided((*maps.shape[:2], *size), (*outer, stride * down, stride * across), offset)
    return view.contiguous(memory_format=torch.channels_last if outer[1] == 1 else torch.contiguous_format)


def blend(first: Moments, second: Moments, weight: float | Tensor) -> Moments:
    """Means and variances alike go by `weight` of the way from `first` to `second`."""
    mean, variance = (start.lerp(end.to(start.dtype), weight) for start, end in zip(first, second, strict=True))
    return mean, variance


def pooled(old: Moments, new: Moments, weight: float | Tensor) -> Moments:
    """The moments of the mixture. Unlike a blend's, its variance holds the spread between the two means."""
    mean, variance = blend(old, new, weight)
    return mean, variance + weight * (1 - weight) * (new[0] - old[0]).square()
