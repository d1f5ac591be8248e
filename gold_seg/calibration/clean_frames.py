"""What clean frames look like to a model: its layers' statistics on them, and how far one strays from the rest."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.guard import class_shares
from gold_seg.core.network import Network
from gold_seg.core.statistics.layers import NormLayer, survey
from gold_seg.core.statistics.moments import source_moments
from gold_seg.core.statistics.replacement import replaced_statistics
from gold_seg.errors import UserError
from gold_seg.gated.correction import Correction, deep_need, early_weight, plain_correction, uncalibrated
from gold_seg.gated.probe import sensitivity
from gold_seg.gated.settings import TrackerSettings
from gold_seg.gated.shift import coordinates

#: The gate begins to open at the shift that this fraction of single clean frames stays below.
CLEAN_QUANTILE = 0.8
#: Frames of one short drive are too much alike to show how far clean frames stray.
LEAST_THRESHOLD = 0.25
#: Where the fitting starts in the first and in deep layers. Knowing the clean statistics makes these safe.
FIRST_WEIGHT, DEEP_WEIGHT = 0.65, 0.15
#: A robust model is corrected up to this fraction of its layers. Each further one would cost time on every frame.
ROBUST_DEPTH = 0.5
#: Frames whose shift from the BatchNorm statistics is this large are from another camera or place.
FAR_SHIFT = 0.75


class CleanFrames:
    def __init__(self, network: Network, frames: Sequence[Tensor]) -> None:
        self.layers = survey(network.model, lambda: network(frames[0].to(network.device)), network.classifier.module)
        if not self.layers:
            raise UserError(
                f"{type(network.model).__name__} can't be calibrated: it has no BatchNorm, GroupNorm or LayerNorm, "
                "and no convolution with a bias that could stand in for one."
            )
        first = self.layers[0]
        self._sensitivity = sensitivity(network, first, frames[0].to(network.device)) if first.is_batch_norm else 1.0
        self.robust = not deep_need(self._sensitivity)
        # Statistics that were frozen in training are those of the pretraining data, far even from the training frames.
        self._frozen = not isinstance(first.module, _BatchNorm) or any(
            getattr(module, "norm_eval", False) for module in network.model.modules()
        )
        if self.robust:
            self.layers = [first, *(layer for layer in self.layers[1:] if layer.depth <= ROBUST_DEPTH)]
        moments, shares = zip(*(_measured(network, self.layers, frame) for frame in frames), strict=True)
        #: (frames, 2, T) and (2, T)
        self.each = torch.stack(moments)
        means, variances = self.each.unbind(1)
        self.pooled = torch.stack([means.mean(0), variances.mean(0) + means.var(0, correction=0)])
        self.class_shares = torch.stack(shares).mean(0)

    def first_guess(self) -> Correction:
        """A blend weight that falls with depth, or a robust model's first layer alone.

        Only a BatchNorm brings source statistics of its own.
        """
        parts = zip(self.layers, self.pooled.split([layer.width for layer in self.layers], 1), strict=True)
        source = [torch.stack(source_moments(layer.module)) if layer.is_batch_norm else own for layer, own in parts]
        if self.robust:
            # Deep corrections harm it on new scenes, which distorted copies of the clean frames can't show.
            shares = [TrackerSettings.stream_share] + [0.0] * len(self.layers[1:])
        else:
            shares = [max(DEEP_WEIGHT, early_weight(layer, TrackerSettings(FIRST_WEIGHT))) for layer in self.layers]
        return plain_correction(self.layers, torch.cat(source, 1).float(), shares)

    def uncalibrated(self) -> Correction:
        """What `gold` does without clean frames, for frames that are `far`."""
        correction = uncalibrated(self.layers, TrackerSettings(), lambda _: self._sensitivity)
        assert correction is not None
        correction.shifted = True
        return correction

    @property
    def shifted(self) -> bool:
        """Whether the frames need correcting themselves."""
        return self.far and not self._frozen

    @property
    def far(self) -> bool:
        """From the first BatchNorm's statistics. Without one, nothing tells where the source is."""
        return self.layers[0].is_batch_norm and self._shifts(self.pooled[None], self.first_guess()).item() > FAR_SHIFT

    def measure_gate(self, correction: Correction) -> None:
        """Centre the shift on these frames, and scale it so that the default `gate_start` is where they end."""
        width = correction.widths[0]
        correction.centre = coordinates(self.pooled[:, :width], correction.unit[:, :width])
        threshold = self._shifts(self.each, correction).quantile(CLEAN_QUANTILE).clamp_min(LEAST_THRESHOLD)
        correction.weights = correction.weights * TrackerSettings.gate_start / threshold

    def _shifts(self, moments: Tensor, correction: Correction) -> Tensor:
        width = correction.widths[0]
        change = coordinates(moments[..., :width], correction.unit[:, :width]) - correction.centre
        return (change.abs() * correction.weights).sum((1, 2))


@torch.no_grad()
def _measured(network: Network, layers: list[NormLayer], frame: Tensor) -> tuple[Tensor, Tensor]:
    found: dict[int, Tensor] = {}

    def measure(index: int, values: Tensor) -> None:
        found[index] = torch.stack(layers[index].moments(values))

    with replaced_statistics(layers, measure):
        shares = class_shares(network(frame.to(network.device)).logits)
    if len(found) < len(layers):
        raise UserError(f"{type(network.model).__name__} can't be calibrated: other layers run on other frames.")
    return torch.cat([found[index] for index in range(len(layers))], 1), shares
