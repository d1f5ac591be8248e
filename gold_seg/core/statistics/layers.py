"""A model's normalisation layers: which run and in what order, and their moments."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.instancenorm import _InstanceNorm

from gold_seg.core.statistics.moments import FEWEST_VALUES, SAMPLED_SIDE, Moments, channel_moments, subsampled

NORM_LAYERS = (_BatchNorm, nn.LayerNorm, nn.GroupNorm, _InstanceNorm)
CONVOLUTIONS = (nn.Conv2d, nn.ConvTranspose2d)
#: BatchNorm's default, for a layer that states none.
USUAL_EPS = 1e-5
#: Where more convolutions than this run before the first normalisation layer, BatchNorm was folded into them.
LONGEST_STEM = 3


def has_source_statistics(module: nn.Module) -> bool:
    """A BatchNorm, or a frozen one. Those share no base class, but all keep BatchNorm's buffers."""
    buffers = [getattr(module, name, None) for name in ("running_mean", "running_var")]
    if not all(isinstance(each, Tensor) and each.dim() == 1 for each in buffers):
        return False
    return hasattr(module, "weight") and not isinstance(module, (_InstanceNorm, *CONVOLUTIONS))


def eps_of(module: nn.Module) -> float:
    return getattr(module, "eps", USUAL_EPS)


@dataclass
class NormLayer:
    """One call of a layer in a pass. `axis` is the channels', 1 or −1.

    The statistics of a BatchNorm are those of its input. Those of a GroupNorm, a LayerNorm or a convolution are those
    of its output, where a correction folds into the layer's weight and bias.
    """

    name: str
    module: Any
    axis: int = 1
    #: From 0 for the first normalisation layer that runs, to 1 for the last.
    depth: float = 0.0
    #: Which of the module's `calls` this is. Each sees other values, and has statistics of its own.
    call: int = 0
    calls: int = 1
    #: The length of the first axis of its values in the survey.
    rows: int | None = None

    def __post_init__(self) -> None:
        self.is_batch_norm = has_source_statistics(self.module)
        self.is_convolution = isinstance(self.module, CONVOLUTIONS)

    @property
    def key(self) -> str:
        return f"{self.name}#{self.call}" if self.call else self.name

    @property
    def width(self) -> int:
        return len(self.module.running_mean if self.is_batch_norm else self.module.bias)

    @property
    def eps(self) -> float:
        return eps_of(self.module)

    def moments(self, maps: Tensor, cameras: int | None = None) -> Moments:
        """Each is (C,), or (cameras, C), where row i of `maps` is camera i % cameras."""
        maps = maps.detach() if maps.requires_grad else maps
        # The gate's thresholds, and those in stored calibrations, hold for the first layer's plain stride.
        maps = maps if self.axis == -1 else subsampled(maps, odd=self.depth > 0)
        if not cameras:
            return channel_moments((_sampled(maps.flatten(0, -2)) if self.axis == -1 else maps).float())
        # To (samples, cameras, C, ...).
        if self.axis == -1:
            maps = _sampled(maps.unflatten(0, (-1, cameras)).movedim(1, -2).flatten(0, -3)).float()
        else:
            maps = maps.unflatten(0, (-1, cameras)).float()
        if not torch.compiler.is_compiling() and maps.dim() == 5 and maps.stride(2) == 1:
            # With the channels last, BatchNorm's kernel is the faster, though it takes one camera at a time.
            means, variances = zip(*(channel_moments(own) for own in maps.unbind(1)), strict=True)
            return torch.stack(means), torch.stack(variances)
        axes = [0, *range(3, maps.dim())]
        mean = maps.mean(axes, keepdim=True)
        return mean.view(cameras, -1), (maps - mean).square_().mean(axes)

    def affine(self, given: Moments, source: Moments) -> tuple[Tensor, Tensor]:
        """The scale and shift that take values with the `given` statistics to the `source`'s."""
        scale = ((source[1] + self.eps) / (given[1] + self.eps)).sqrt()
        return scale, source[0] - scale * given[0]


def survey(model: nn.Module, run: Callable[[], object], classifier: nn.Module | None = None) -> list[NormLayer]:
    """The calls of layers whose statistics can be corrected, in the order in which `run` makes them.

    With the model's `classifier`, other convolutions count too if BatchNorm was folded into them.
    """
    calls: list[tuple[NormLayer, bool]] = []

    def note(name: str, module: nn.Module, arguments: tuple[Any, ...], output: Any) -> None:
        layer = NormLayer(name, module)
        fit = len(arguments) == 1 and isinstance(output, Tensor) and _can_be_corrected(module)
        if fit:
            values = arguments[0] if layer.is_batch_norm else output
            layer.axis, layer.rows = _channel_axis(module, values), len(values)
            fit = values.numel() >= FEWEST_VALUES * layer.width
        calls.append((layer, fit))

    others = set(model.modules()) - set(classifier.modules()) if classifier is not None else set()
    hooks = [
        module.register_forward_hook(partial(note, name))
        for name, module in model.named_modules()
        if isinstance(module, NORM_LAYERS)
        or has_source_statistics(module)
        or (module in others and isinstance(module, CONVOLUTIONS))
    ]
    try:
        with torch.no_grad():
            run()
    finally:
        for hook in hooks:
            hook.remove()
    stem = next((index for index, (layer, fit) in enumerate(calls) if fit and not layer.is_convolution), len(calls))
    if stem < len(calls) and sum(fit for _, fit in calls[:stem]) <= LONGEST_STEM:
        stem = 0
    calls = calls[:stem] + [(layer, fit) for layer, fit in calls[stem:] if not layer.is_convolution]
    counts: Counter[str] = Counter()
    for index, (layer, _) in enumerate(calls):
        layer.depth, layer.call = index / max(1, len(calls) - 1), counts[layer.name]
        counts[layer.name] += 1
    for layer, _ in calls:
        layer.calls = counts[layer.name]
    return [layer for layer, fit in calls if fit]


def _sampled(samples: Tensor) -> Tensor:
    """An odd stride doesn't keep to one column of a map."""
    return samples[:: len(samples) // SAMPLED_SIDE**2 | 1]


def _can_be_corrected(module: nn.Module) -> bool:
    if has_source_statistics(module):
        return True
    weight, bias = getattr(module, "weight", None), getattr(module, "bias", None)
    affine = weight is not None and bias is not None and bias.dim() == 1
    return affine and isinstance(module, (nn.GroupNorm, nn.LayerNorm, *CONVOLUTIONS))


def _channel_axis(module: nn.Module, values: Tensor) -> int:
    """Some subclasses of LayerNorm take maps with their channels first."""
    if not isinstance(module, nn.LayerNorm):
        return 1
    if type(module).forward is nn.LayerNorm.forward or values.dim() != 4 or values.shape[1] != len(module.weight):
        return -1
    if values.shape[3] != len(module.weight):
        return 1
    # The shape fits both. ConvNeXt's layers say which it is, and others show it by the axis that they have centred.
    if data_format := getattr(module, "data_format", None):
        return -1 if data_format == "channels_last" else 1
    last = ((values - module.bias) / module.weight).nan_to_num(0, 0, 0).mean(-1).abs().mean()
    first = ((values.movedim(1, -1) - module.bias) / module.weight).nan_to_num(0, 0, 0).mean(-1).abs().mean()
    return -1 if last < first else 1
