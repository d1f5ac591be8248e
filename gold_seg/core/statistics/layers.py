"""A model's normalisation layers: which run and in what order, their moments, and a call with other statistics."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.normalization import NORM_LAYERS, Moments

#: Maps are subsampled down to about this many pixels on their short side.
SAMPLED_SIDE = 32
#: A layer with fewer values a channel, as behind global pooling, keeps the source's statistics.
FEWEST_VALUES = 32
PLAIN_BATCH_NORMS = (_BatchNorm.forward, nn.SyncBatchNorm.forward)


@dataclass
class Layer:
    """The statistics of a BatchNorm are those of its input. Those of a GroupNorm or LayerNorm are those of its output,
    where a correction folds into the layer's weight and bias. `axis` is the channels', 1 or −1.
    """

    name: str
    module: Any
    axis: int = 1
    #: From 0 for the first normalisation layer that runs, to 1 for the last.
    depth: float = 0.0

    @property
    def is_batch_norm(self) -> bool:
        return isinstance(self.module, _BatchNorm)

    @property
    def width(self) -> int:
        return self.module.num_features if self.is_batch_norm else len(self.module.weight)

    @property
    def eps(self) -> float:
        return self.module.eps

    def moments(self, maps: Tensor) -> Moments:
        maps = maps.detach() if maps.requires_grad else maps
        if self.axis == -1:
            samples = maps.flatten(0, -2)
            # An odd stride doesn't keep to one column of a map.
            maps = samples[:: len(samples) // SAMPLED_SIDE**2 | 1]
        elif maps.dim() == 4 and (stride := min(maps.shape[2:]) // SAMPLED_SIDE) > 1:
            maps = _subsampled(maps, stride)
        maps = maps.float()
        if torch.compiler.is_compiling():
            axes = [0, *range(2, maps.dim())]
            mean = maps.mean(axes, keepdim=True)
            return mean.flatten(), (maps - mean).square().mean(axes)
        # BatchNorm's own kernel is several times as fast as torch.var_mean.
        return torch.batch_norm_update_stats(maps, None, None, 0.0)

    def affine(self, lent: Moments, source: Moments) -> tuple[Tensor, Tensor]:
        """The scale and shift that take values with the `lent` statistics to the `source`'s."""
        scale = ((source[1] + self.eps) / (lent[1] + self.eps)).sqrt()
        return scale, source[0] - scale * lent[0]


def _subsampled(maps: Tensor, stride: int) -> Tensor:
    """The middle of each cell, since a map's border shows the padding."""
    start = stride // 2
    if torch.compiler.is_compiling():
        return maps[..., start::stride, start::stride]
    # The same in one operator call.
    size, (*outer, down, across) = [len(range(start, side, stride)) for side in maps.shape[2:]], maps.stride()
    offset = int(maps.storage_offset()) + start * (down + across)
    view = maps.as_strided((*maps.shape[:2], *size), (*outer, stride * down, stride * across), offset)
    return view.contiguous(memory_format=torch.channels_last if outer[1] == 1 else torch.contiguous_format)


#: Takes a layer's index and the values whose statistics count. Returns the statistics to use and the source's, if any.
Lender = Callable[[int, Tensor], tuple[Moments, Moments] | None]


@contextmanager
def lending(layers: Sequence[Layer], lender: Lender) -> Iterator[None]:
    """For a while, the layers treat their values as if these had the statistics that `lender` says."""
    shadowed = [vars(layer.module).get("forward") for layer in layers]
    for index, layer in enumerate(layers):
        vars(layer.module)["forward"] = partial(_forward, layer, layer.module.forward, lender, index)
    try:
        yield
    finally:
        for layer, before in zip(layers, shadowed, strict=True):
            if before is None:
                del vars(layer.module)["forward"]
            else:
                vars(layer.module)["forward"] = before


def _forward(layer: Layer, own: Callable[[Tensor], Tensor], lender: Lender, index: int, inputs: Tensor) -> Tensor:
    values = inputs if layer.is_batch_norm else own(inputs)
    statistics = lender(index, values)
    if statistics is None:
        return own(values) if layer.is_batch_norm else values
    module, (mean, variance) = layer.module, statistics[0]
    if type(module).forward in PLAIN_BATCH_NORMS:
        dtype, weight, bias = module.running_mean.dtype, module.weight, module.bias
        if mean.requires_grad:
            # BatchNorm has gradients for its weight and bias alone, so the statistics go in by those.
            weight = (variance + layer.eps).rsqrt() * (1 if weight is None else weight)
            bias = (0 if bias is None else bias) - mean * weight
            mean, variance = torch.zeros_like(mean), torch.full_like(mean, 1 - layer.eps)
            weight, bias = weight.to(dtype), bias.to(dtype)
        return F.batch_norm(values, mean.to(dtype), variance.to(dtype), weight, bias, eps=layer.eps)
    shape = (-1,) if layer.axis == -1 else (-1, *[1] * (values.dim() - 2))
    scale, shift = (each.view(shape).to(values.dtype) for each in layer.affine(*statistics))
    values = torch.addcmul(shift, values, scale)
    return own(values) if layer.is_batch_norm else values


def survey(model: nn.Module, run: Callable[[], object]) -> list[Layer]:
    """The layers whose statistics can be corrected, in the order in which `run` calls them."""
    calls: list[tuple[Layer, bool]] = []

    def note(name: str, module: nn.Module, arguments: tuple[Any, ...]) -> None:
        layer = Layer(name, module)
        fit = len(arguments) == 1 and _can_be_corrected(module)
        if fit:
            layer.axis = _channel_axis(module, arguments[0])
            fit = arguments[0].numel() >= FEWEST_VALUES * layer.width
        calls.append((layer, fit))

    modules = [(name, module) for name, module in model.named_modules() if isinstance(module, NORM_LAYERS)]
    hooks = [module.register_forward_pre_hook(partial(note, name)) for name, module in modules]
    try:
        with torch.no_grad():
            run()
    finally:
        for hook in hooks:
            hook.remove()
    names = [layer.name for layer, _ in calls]
    for index, (layer, _) in enumerate(calls):
        layer.depth = index / max(1, len(calls) - 1)
    # The statistics of a layer that runs twice are those of neither call.
    return [layer for layer, fit in calls if fit and names.count(layer.name) == 1]


def _can_be_corrected(module: nn.Module) -> bool:
    if isinstance(module, _BatchNorm):
        return module.running_mean is not None
    weight, bias = getattr(module, "weight", None), getattr(module, "bias", None)
    return (
        isinstance(module, nn.GroupNorm | nn.LayerNorm) and bias is not None and weight is not None and bias.dim() == 1
    )


def _channel_axis(module: nn.Module, values: Tensor) -> int:
    if not isinstance(module, nn.LayerNorm):
        return 1
    # Some subclasses take maps with their channels first.
    plain = type(module).forward is nn.LayerNorm.forward
    return 1 if not plain and values.dim() == 4 and values.shape[1] == len(module.weight) else -1
