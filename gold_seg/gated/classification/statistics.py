"""BatchNorm statistics for a stream of unrelated images."""

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.normalization import Statistics
from gold_seg.core.statistics.layers import eps_of
from gold_seg.core.statistics.moments import FEWEST_VALUES, Moments, blend, moments, pooled, source_moments, subsampled
from gold_seg.gated.settings import StreamSettings
from gold_seg.gated.shift import ACTIVE

#: Up to the first depth, statistics hardly depend on the class. From the second on, a run of one class ruins them.
EARLY, DEEP = 0.25, 0.55


class StreamStatistics(Statistics):
    """Mixes each layer's source statistics with running ones, the present batch included.

    With `early_only`, the deep layers keep the source's. The owner sets `shift` and `gate`, which scales the blend
    weight of early layers. `settled` takes the place of the source's statistics where training has moved the weights.
    """

    stateful = ("running", "images", "settled", "shift", "gate")

    def __init__(
        self, model: nn.Module, settings: StreamSettings, installed: bool = True, early_only: bool = False
    ) -> None:
        super().__init__(model, installed)
        self.settings, self.early_only = settings, early_only
        self.running: dict[str, Moments] = {}
        self.gated = bool(self.layers)
        self.settled: dict[str, Moments] = {}
        self.images, self.shift, self.gate = 0, 0.0, 1.0
        depths = {name: index / len(self.layers) for index, name in enumerate(self.layers)}
        self._momenta = {name: settings.momentum_at(depth) for name, depth in depths.items()}
        self._reach = {name: ramp(-depth, -DEEP, -EARLY) if early_only else 1.0 for name, depth in depths.items()}
        # Of the forward pass in progress, which may be one that is not kept.
        self._earlier_images = 0

    def restart(self) -> None:
        self.running, self.images = {}, 0

    def settle(self, toward: dict[str, Moments], weight: float) -> None:
        for name, target in toward.items():
            self.settled[name] = blend(self.settled.get(name, source_moments(self.layers[name])), target, weight)

    def moments_for(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments:
        settings, source, batch = self.settings, self.settled.get(name, source_moments(layer)), len(inputs)
        weight = settings.stream_share * self._reach[name] * (self.gate if self.early_only else 1)
        momentum = 1 - (1 - self._momenta[name]) ** batch
        if not weight or inputs.numel() / inputs.shape[1] / momentum < FEWEST_VALUES:
            return source
        latest = moments(subsampled(inputs))
        if name == next(iter(self.running), name):
            self._earlier_images = 0 if self._jumped(name, latest, layer) else self.images
        images = self._earlier_images + batch
        if self._earlier_images and name in self.running:
            # Until the memory has filled, this is a plain mean.
            latest = pooled(self.running[name], latest, max(momentum, batch / images))
        if name in self.pending:
            self.running[name], self.images = latest, images
        return _between(source, latest, weight * images / (images + settings.prior_images), eps_of(layer))

    def _jumped(self, name: str, latest: Moments, layer: _BatchNorm) -> bool:
        limit = self.settings.restart_shift
        return limit is not None and name in self.running and shift_between(self.running[name], latest, layer) > limit


def ramp(value: float, start: float, full: float) -> float:
    """0 up to `start`, and 1 from `full` on."""
    return 1.0 if value >= full else 0.0 if not value > start else (value - start) / (full - start)


def shift_between(before: Moments, after: Moments, layer: _BatchNorm) -> float:
    """The median of |mean − earlier mean| / earlier std + ½ |log(variance / earlier variance)|.

    Channels that training has switched off never move, and some models have more of those than of others.
    """
    eps = eps_of(layer)
    variance = before[1].float() + eps
    moved = (after[0] - before[0]).abs() / variance.sqrt() + torch.log((after[1] + eps) / variance).abs() / 2
    spread = (1 - eps / variance).clamp_min(0).sqrt() * (1 if layer.weight is None else layer.weight.abs())
    return moved[spread >= ACTIVE * spread.max()].median().item()


def _between(start: Moments, end: Moments, weight: float, eps: float) -> Moments:
    """Variances mix geometrically. In fog they are so small that any of the source's, added, would swamp them."""
    variance = start[1].float() + eps
    variance = (variance * ((end[1] + eps) / variance) ** weight - eps).clamp_min(0)
    return start[0].lerp(end[0].to(start[0].dtype), weight), variance.to(start[1].dtype)
