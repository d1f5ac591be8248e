"""Which statistics a model's BatchNorm layers use.

Hooks lend a layer other buffers for one call, and its own forward does the rest. So SyncBN and layers with a fused
activation need no code of their own, and the model's buffers never change.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.classifier import as_samples
from gold_seg.core.state import Stateful
from gold_seg.settings import require_range

NORM_LAYERS = (_BatchNorm, nn.LayerNorm, nn.GroupNorm, nn.modules.instancenorm._InstanceNorm)
Moments = tuple[Tensor, Tensor]


def norm_parameters(model: nn.Module) -> list[nn.Parameter]:
    """The scale and shift of every normalisation layer."""
    layers = [module for module in model.modules() if isinstance(module, NORM_LAYERS)]
    return [parameter for layer in layers for parameter in layer.parameters(recurse=False)]


def moments(maps: Tensor) -> Moments:
    """Mean and variance by channel of (N, L, ...)."""
    # BatchNorm's own kernel is several times as fast as torch.var_mean.
    return torch.batch_norm_update_stats(as_samples(maps.detach()).float().contiguous(), None, None, 0.0)


class Statistics(Stateful, ABC):
    """`current` holds, by layer name, the (mean, variance) that the frozen model would use in place of its own.

    With `hooked` False, it acts only inside another's `replaced_by`.
    """

    stateful: ClassVar[tuple[str, ...]] = ("current",)

    def __init__(self, model: nn.Module, hooked: bool = True) -> None:
        self.layers = {
            name: module
            for name, module in model.named_modules()
            if isinstance(module, _BatchNorm) and module.running_mean is not None
        }
        self.current: dict[str, Moments] = {}
        #: The layers whose next call is on the stream's own batch, not on a view or for a teacher.
        self.awaited: set[str] = set()
        self.frozen = False
        self._own: dict[str, tuple[dict[str, Tensor | None], float | None]] = {}
        self._hooks = []
        self._in_use = self
        for name, layer in self.layers.items() if hooked else ():
            self._hooks.append(layer.register_forward_pre_hook(partial(self._before, name)))
            self._hooks.append(layer.register_forward_hook(partial(self._after, name), always_call=True))

    def expect_batch(self) -> None:
        """The next forward pass is on a new batch of the stream."""
        self.awaited = set(self.layers)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Use the current statistics whatever comes in, as a crop must: its own would not be the frame's."""
        frozen, self.frozen = self.frozen, True
        try:
            yield
        finally:
            self.frozen = frozen

    @contextmanager
    def replaced_by(self, other: "Statistics") -> Iterator[None]:
        self._in_use = other
        try:
            yield
        finally:
            self._in_use = self
            other.awaited.clear()

    def fold_into(self, weights: dict[str, Tensor]) -> None:
        """Write the current statistics into a state dict of the model."""
        for name, (mean, variance) in self.current.items():
            weights[f"{name}.running_mean"], weights[f"{name}.running_var"] = mean.clone(), variance.clone()

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()

    @abstractmethod
    def lend(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        """The buffers for this call, or None for the layer's own."""

    def _before(self, name: str, layer: _BatchNorm, arguments: tuple[Tensor, ...]) -> None:
        own = dict(layer._buffers), layer.momentum
        lender = self._in_use
        lent = lender.current.get(name) if lender.frozen else lender.lend(name, layer, arguments[0])
        if lent is not None:
            self._own[name] = own
            layer._buffers.update(running_mean=lent[0], running_var=lent[1])
            if name in lender.awaited:
                lender.current[name] = lent
        lender.awaited.discard(name)

    def _after(self, name: str, layer: _BatchNorm, *_: object) -> None:
        if name in self._own:
            buffers, layer.momentum = self._own.pop(name)
            layer._buffers.update(buffers)
            layer.training = False


class BatchStatistics(Statistics):
    """Each batch's own statistics, with gradients through them. A single value has none, and keeps the source's."""

    def lend(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        if inputs.numel() == inputs.shape[1]:
            return None
        mean, variance = source_moments(layer)
        # In training mode with momentum 1, the layer writes this batch's statistics into the lent buffers.
        layer.training, layer.momentum = True, 1.0
        layer._buffers["num_batches_tracked"] = mean.new_zeros((), dtype=torch.long)
        return mean.clone(), variance.clone()


class BlendedStatistics(Statistics):
    """A fixed `share` of each batch's statistics in the source's (Schneider et al., NeurIPS 2020)."""

    def __init__(self, model: nn.Module, share: float) -> None:
        super().__init__(model)
        self.share = share

    def lend(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        if inputs.numel() == inputs.shape[1] or not self.share:
            return None
        return blend(source_moments(layer), moments(inputs), self.share)


class RunningStatistics(Statistics):
    """A `share` of the stream's moving average in the source's. Each batch, the present one too, enters at `rate`.

    The average starts at the source's statistics, or else as the plain mean of the first batches.
    """

    stateful = ("running", "batches")

    def __init__(self, model: nn.Module, share: float, rate: float, from_source: bool = True) -> None:
        super().__init__(model)
        self.share, self.rate, self.from_source = share, rate, from_source
        self.running: dict[str, Moments] = {}
        self.batches: dict[str, int] = {}

    def lend(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        if inputs.numel() == inputs.shape[1]:
            return None
        source, batches = source_moments(layer), self.batches.get(name, 0) + 1
        rate = self.rate if self.from_source else max(self.rate, 1 / batches)
        running = blend(self.running.get(name, source), moments(inputs), rate)
        if name in self.awaited:
            self.running[name], self.batches[name] = running, batches
        return blend(source, running, self.share)


@dataclass(kw_only=True)
class StatisticsSettings:
    """A base for a method's settings. The defaults are each batch's own statistics."""

    #: The stream's share in the statistics. The rest is the source's.
    norm_share: float = 1.0
    #: A batch's share in the stream's statistics. Below 1, they are a moving average.
    norm_rate: float = 1.0
    #: Whether that average starts at the source's statistics, or at the first batch's.
    norm_from_source: bool = True

    def __post_init__(self) -> None:
        require_range(self, 0, 1, "norm_share", "norm_rate")


def build_statistics(model: nn.Module, settings: object) -> Statistics:
    """Settings that don't derive from `StatisticsSettings` get its defaults."""
    chosen = settings if isinstance(settings, StatisticsSettings) else StatisticsSettings()
    if chosen.norm_rate < 1:
        return RunningStatistics(model, chosen.norm_share, chosen.norm_rate, chosen.norm_from_source)
    return BlendedStatistics(model, chosen.norm_share) if chosen.norm_share < 1 else BatchStatistics(model)


def source_moments(layer: _BatchNorm) -> Moments:
    assert layer.running_mean is not None and layer.running_var is not None
    return layer.running_mean, layer.running_var


def blend(first: Moments, second: Moments, share: float | Tensor) -> Moments:
    mean, variance = (start.lerp(end.to(start.dtype), share) for start, end in zip(first, second, strict=True))
    return mean, variance
