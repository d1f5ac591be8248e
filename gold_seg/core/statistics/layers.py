"""A model's normalisation layers: which run and in what order, and their moments."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.statistics.moments import FEWEST_VALUES, SAMPLED_SIDE, Moments, subsampled

NORM_LAYERS = (_BatchNorm, nn.LayerNorm, nn.GroupNorm, nn.modules.instancenorm._InstanceNorm)


@dataclass
class NormLayer:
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
        else:
            maps = subsampled(maps)
        maps = maps.float()
        if torch.compiler.is_compiling():
            axes = [0, *range(2, maps.dim())]
            mean = maps.mean(axes, keepdim=True)
            return mean.flatten(), (maps - mean).square().mean(axes)
        # BatchNorm's own kernel is several times as fast as torch.var_mean.
        return torch.batch_norm_update_stats(maps, None, None, 0.0)

    def affine(self, given: Moments, source: Moments) -> tuple[Tensor, Tensor]:
        """The scale and shift that take values with the `given` statistics to the `source`'s."""
        scale = ((source[1] + self.eps) / (given[1] + self.eps)).sqrt()
        return scale, source[0] - scale * given[0]


def survey(model: nn.Module, run: Callable[[], object]) -> list[NormLayer]:
    """The layers whose statistics can be corrected, in the order in which `run` calls them."""
    calls: list[tuple[NormLayer, bool]] = []

    def note(name: str, module: nn.Module, arguments: tuple[Any, ...]) -> None:
        layer = NormLayer(name, module)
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
