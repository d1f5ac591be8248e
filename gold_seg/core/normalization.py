"""Which statistics a model's BatchNorm layers use: the base of all choices, and the usual ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.state import Stateful
from gold_seg.core.statistics.layers import NORM_LAYERS, NormLayer, has_source_statistics
from gold_seg.core.statistics.moments import Moments, blend, moments, source_moments
from gold_seg.core.statistics.replacement import Replacement, replace_statistics, replaced_statistics
from gold_seg.settings import Fraction


def norm_parameters(model: nn.Module) -> list[nn.Parameter]:
    """The scale and shift of every normalisation layer."""
    layers = [module for module in model.modules() if isinstance(module, NORM_LAYERS)]
    return [parameter for layer in layers for parameter in layer.parameters(recurse=False)]


class Statistics(Stateful, ABC):
    """`current` holds, by layer name, the (mean, variance) that the frozen model would use in place of its own.

    It acts from now until `remove`, or with `installed` False only inside `applied`.
    """

    stateful: ClassVar[tuple[str, ...]] = ("current",)

    def __init__(self, model: nn.Module, installed: bool = True) -> None:
        self.layers: dict[str, Any] = {
            name: module for name, module in model.named_modules() if has_source_statistics(module)
        }
        self.current: dict[str, Moments] = {}
        #: The layers whose next call is on the stream's own batch, not on a view or for a teacher.
        self.pending: set[str] = set()
        self.frozen = False
        self._targets = [NormLayer(name, module) for name, module in self.layers.items()]
        self._undo: Callable[[], None] | None = replace_statistics(self._targets, self._choose) if installed else None

    @abstractmethod
    def moments_for(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        """The statistics for this call, or None for the layer's own."""

    def training_momentum(self) -> float | None:
        """With a number, layers run as in training, and move what `moments_for` gave them at this rate."""
        return None

    def expect_batch(self) -> None:
        """The next forward pass is on a new batch of the stream."""
        self.pending = set(self.layers)

    @contextmanager
    def fixed(self) -> Iterator[None]:
        """Use the current statistics whatever comes in, as a crop must: its own would not be the frame's."""
        frozen, self.frozen = self.frozen, True
        try:
            yield
        finally:
            self.frozen = frozen

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Meanwhile these statistics act, in the place of any that are installed."""
        try:
            with replaced_statistics(self._targets, self._choose):
                yield
        finally:
            self.pending.clear()

    def fold_into(self, weights: dict[str, Tensor]) -> None:
        """Write the current statistics into a state dict of the model."""
        for name, (mean, variance) in self.current.items():
            weights[f"{name}.running_mean"], weights[f"{name}.running_var"] = mean.clone(), variance.clone()

    def remove(self) -> None:
        if self._undo:
            self._undo()
        self._undo = None

    def _choose(self, index: int, inputs: Tensor) -> Replacement | None:
        name, layer = self._targets[index].name, self._targets[index].module
        chosen = self.current.get(name) if self.frozen else self.moments_for(name, layer, inputs)
        if chosen is not None and name in self.pending:
            self.current[name] = chosen
        self.pending.discard(name)
        momentum = None if self.frozen or is_single_value(inputs) else self.training_momentum()
        return None if chosen is None else Replacement(chosen, momentum=momentum)


class BatchStatistics(Statistics):
    """Each batch's own statistics, with gradients through them. A single value has none, and keeps the source's."""

    def moments_for(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        if is_single_value(inputs):
            return None
        mean, variance = source_moments(layer)
        return mean.clone(), variance.clone()

    def training_momentum(self) -> float | None:
        return 1.0


class BlendedStatistics(Statistics):
    """Each batch's statistics in the source's, at the blend weight `share` (Schneider et al., NeurIPS 2020)."""

    def __init__(self, model: nn.Module, share: float) -> None:
        super().__init__(model)
        self.share = share

    def moments_for(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        if is_single_value(inputs) or not self.share:
            return None
        return blend(source_moments(layer), moments(inputs), self.share)


class RunningStatistics(Statistics):
    """The stream's moving average, at the blend weight `share`. Each batch, the present one too, enters at `rate`.

    The average starts at the source's statistics, or else as the plain mean of the first batches.
    """

    stateful = ("running", "batches")

    def __init__(self, model: nn.Module, share: float, rate: float, from_source: bool = True) -> None:
        super().__init__(model)
        self.share, self.rate, self.from_source = share, rate, from_source
        self.running: dict[str, Moments] = {}
        self.batches: dict[str, int] = {}

    def moments_for(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        if is_single_value(inputs):
            return None
        source, batches = source_moments(layer), self.batches.get(name, 0) + 1
        rate = self.rate if self.from_source else max(self.rate, 1 / batches)
        running = blend(self.running.get(name, source), moments(inputs), rate)
        if name in self.pending:
            self.running[name], self.batches[name] = running, batches
        return blend(source, running, self.share)


@dataclass(kw_only=True)
class StatisticsSettings:
    """A base for a method's settings. The defaults are each batch's own statistics."""

    #: The blend weight of the stream's statistics against the source's.
    norm_share: Fraction = 1.0
    #: A batch's weight in the stream's statistics. Below 1, they are a moving average.
    norm_rate: Fraction = 1.0
    #: Whether that average starts at the source's statistics, or at the first batch's.
    norm_from_source: bool = True


def build_statistics(model: nn.Module, settings: object) -> Statistics:
    """Settings that don't derive from `StatisticsSettings` get its defaults."""
    chosen = settings if isinstance(settings, StatisticsSettings) else StatisticsSettings()
    if chosen.norm_rate < 1:
        return RunningStatistics(model, chosen.norm_share, chosen.norm_rate, chosen.norm_from_source)
    return BlendedStatistics(model, chosen.norm_share) if chosen.norm_share < 1 else BatchStatistics(model)


def is_single_value(inputs: Tensor) -> bool:
    """One value a channel has no statistics."""
    return inputs.numel() == inputs.shape[1]
