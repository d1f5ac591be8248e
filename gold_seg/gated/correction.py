"""What to do about a change in the statistics: how much of it to undo in each channel, and when."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gold_seg.core.statistics.layers import NormLayer
from gold_seg.core.statistics.moments import source_moments
from gold_seg.gated.settings import TrackerSettings
from gold_seg.gated.shift import active_channels, coordinates

#: Keeps a dead channel's variance from dividing by 0, as a fraction of its layer's eps.
DEAD_VARIANCE = 1e-6
#: Up to this fraction of a model's normalisation layers, they show the light and the air more than the scene.
EARLY = 0.55
#: Up to this sensitivity, only the first layer is corrected.
ROBUST = 0.275


@dataclass
class Correction:
    """Tensors (2, T) hold the channels of all `layers` in a row: means first, and then variances.

    Tensors (2, C) are about the first layer, where only the input can have changed, in `coordinates`.
    """

    layers: list[NormLayer]
    #: (2, T)
    source: Tensor
    #: (2, T): the blend weights: the fraction of the change that is domain shift, to be undone. The rest is the scene.
    share: Tensor
    #: (2, T): added to the mean in deviations, and to the logarithm of the deviation.
    offset: Tensor
    #: (2, C): the shift is the distance from `centre`, summed with `weights`.
    centre: Tensor
    weights: Tensor
    #: (2 C, r) and (r, 2 T): in some stored files, the first layer's change in r directions adds to `offset`.
    basis: Tensor | None = None
    response: Tensor | None = None
    #: Whether a lesson's weights predict at a gate of 1. They were trained with this correction, at that gate.
    has_lesson: bool = False
    #: Whether the frames that it was fitted on are themselves shifted from `source`, and so need it too.
    shifted: bool = False
    #: Whether a layer behind the first gets more than its `share` where much shift is left in it.
    follows_shift: bool = False

    def __post_init__(self) -> None:
        self.widths = [layer.width for layer in self.layers]
        self.eps = self.by_channel([layer.eps for layer in self.layers])
        variance = self.source[1] + DEAD_VARIANCE * self.eps
        #: (2, T): the source's deviations and variances. Unlike BatchNorm's, they hold no eps, which may dwarf them.
        self.unit = torch.stack([variance.sqrt(), variance])

    def by_channel(self, values: list[float]) -> Tensor:
        """(T,), from one value a layer."""
        return torch.tensor(values).repeat_interleave(torch.tensor(self.widths)).to(self.source.device)


def plain_correction(layers: list[NormLayer], source: Tensor, blend: list[float]) -> Correction:
    """One blend weight a layer, and the shift from `source` as a mean over the active channels."""
    width, zeros = layers[0].width, torch.zeros_like(source)
    active = active_channels(layers[0], source[1, :width])
    correction = Correction(layers, source, zeros, zeros, zeros, (active / active.sum().clamp_min(1)).expand(2, -1))
    correction.share = correction.by_channel(blend).expand(2, -1)
    correction.centre = coordinates(source[:, :width], correction.unit[:, :width])
    return correction


def uncalibrated(
    layers: list[NormLayer], settings: TrackerSettings, sensitivity: Callable[[NormLayer], float]
) -> Correction | None:
    """None if no early layer is a BatchNorm. `sensitivity` probes the model, given its first layer."""
    tracked = [layer for layer in layers if layer.is_batch_norm]
    if not tracked or tracked[0].depth >= (settings.depth or EARLY):
        return None
    if settings.depth:
        tracked = [layer for layer in tracked if layer.depth < settings.depth]
        shares = [early_weight(layer, settings) for layer in tracked]
    else:
        need = deep_need(sensitivity(tracked[0])) if settings.stream_share else 0.0
        tracked = tracked if need else tracked[:1]
        shares = [settings.stream_share] + [need * settings.deep_share] * len(tracked[1:])
    source = torch.cat([torch.stack(source_moments(layer.module)) for layer in tracked], 1).float()
    correction = plain_correction(tracked, source, shares)
    correction.follows_shift = not settings.depth and any(shares[1:])
    return correction


def deep_need(sensitivity: float) -> float:
    """How much a model needs the layers behind its first corrected, up to 1. It is 0 for a robust one."""
    return min(1.0, sensitivity) if sensitivity > ROBUST else 0.0


def early_weight(layer: NormLayer, settings: TrackerSettings) -> float:
    return settings.stream_share * max(0.0, 1 - (layer.depth / (settings.depth or EARLY)) ** 2)
