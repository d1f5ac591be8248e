"""BatchNorm statistics that follow the stream, as far as it has moved from the source."""

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.normalization import Moments, Statistics, blend, moments, source_moments
from gold_seg.core.statistics.settings import StreamSettings

#: Maps are subsampled down to about this many pixels on their short side.
SAMPLED_SIDE = 32
#: A layer whose running statistics would rest on fewer values, as behind global pooling, keeps the source's.
FEWEST_VALUES = 32


class StreamStatistics(Statistics):
    """Mixes each layer's source statistics with running ones, the present batch included.

    `shift` is measured at the first BatchNorm that runs, where only the input can have changed. `gate`, from 0 to 1,
    follows from it. Without BatchNorm there is nothing to measure against, and the gate stays open.
    """

    stateful = ("running", "images", "first", "shift", "gate")

    def __init__(self, model: nn.Module, settings: StreamSettings, hooked: bool = True) -> None:
        super().__init__(model, hooked)
        self.settings = settings
        self.running: dict[str, Moments] = {}
        self.images = 0
        self.first: str | None = None
        self.shift = 0.0
        self.gate = 1.0
        slowing, last = settings.last_momentum / settings.first_momentum, max(1, len(self.layers) - 1)
        self._momenta = {
            name: settings.first_momentum * slowing ** (index / last) for index, name in enumerate(self.layers)
        }
        # Of the forward pass in progress, which may be one that is not kept.
        self._earlier_images, self._share = 0, 0.0

    def lend(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        batch, keep = len(inputs), name in self.awaited
        momentum = 1 - (1 - self._momenta[name]) ** batch
        if inputs.numel() / inputs.shape[1] / momentum < FEWEST_VALUES:
            return None
        source, latest = source_moments(layer), moments(_subsampled(inputs))
        is_first = name == (self.first or name)
        if is_first:
            self._earlier_images = 0 if self._jumped(name, latest, layer.eps) else self.images
        if self._earlier_images and name in self.running:
            # Until the memory has filled, this is a plain mean.
            latest = _pooled(self.running[name], latest, max(momentum, batch / (self._earlier_images + batch)))
        if is_first:
            shift, images = _shift(source, latest, layer.eps), self._earlier_images + batch
            gate = self._gate(shift)
            self._share = self.settings.stream_share * gate * images / (images + self.settings.prior_images)
            if keep:
                self.first, self.shift, self.gate, self.images = name, shift, gate, images
        if keep:
            self.running[name] = latest
        return blend(source, latest, self._share)

    def _jumped(self, name: str, latest: Moments, eps: float) -> bool:
        limit = self.settings.restart_shift
        return limit is not None and name in self.running and _shift(self.running[name], latest, eps) > limit

    def _gate(self, shift: float) -> float:
        start, full = self.settings.gate_start, self.settings.gate_full
        return 1.0 if shift >= full else 0.0 if not shift > start else (shift - start) / (full - start)


def _subsampled(maps: Tensor) -> Tensor:
    if maps.dim() != 4:
        return maps
    stride = max(1, min(maps.shape[2:]) // SAMPLED_SIDE)
    return maps[..., stride // 2 :: stride, stride // 2 :: stride]


def _pooled(old: Moments, new: Moments, weight: float) -> Moments:
    """The moments of the mixture. The spread between the two means matters when a batch is one small image."""
    mean, variance = blend(old, new, weight)
    return mean, variance + weight * (1 - weight) * (new[0] - old[0]).square()


def _shift(source: Moments, stream: Moments, eps: float) -> float:
    """The median over channels of |mean − source mean| / source std + ½ |log(variance / source variance)|."""
    source_variance = source[1] + eps
    moved = (stream[0] - source[0]).abs() / source_variance.sqrt()
    return (moved + torch.log((stream[1] + eps) / source_variance).abs() / 2).median().item()
