"""One frame's statistics, gate and correction, as tensor code with no branch on a value.

PyTorch, `torch.compile`, the calibration and the exported graph all run this.
"""

import torch
from torch import Tensor

from gold_seg.core.guard import is_finite
from gold_seg.core.normalization import Moments
from gold_seg.core.statistics.correction import Correction
from gold_seg.core.statistics.settings import StreamSettings
from gold_seg.core.statistics.shift import coordinates, live_channels

#: A share of 1 would let a flat frame's noise be scaled up without bound.
LARGEST_VARIANCE_SHARE = 0.97
#: The count of images stops here, well within float32's whole numbers.
MOST_IMAGES = 1e6
#: The first layer's change is cut off here before it enters the low-rank part.
LARGEST_CHANGE = 3.0
#: The usual jump between frames is a mean over about this many.
JUMPS_REMEMBERED = 10
#: The count of images, the usual jump, the steadiness, the shift and the gate.
SCALARS = 5


class Tracker:
    """The constants of a stream. Its state is one vector: running means (T), variances (T), and the `SCALARS`."""

    def __init__(self, correction: Correction, settings: StreamSettings) -> None:
        self.correction, self.settings = correction, settings
        layers, self.width = correction.layers, correction.widths[0]
        slowing = settings.last_momentum / settings.first_momentum
        self.momentum = correction.by_channel([settings.first_momentum * slowing**layer.depth for layer in layers])
        self.sources = [(mean, variance) for mean, variance in correction.source.split(correction.widths, 1)]
        self.first_unit = correction.unit[:, : self.width]
        live = live_channels(layers[0], self.sources[0][1])
        self.live = live / live.sum().clamp_min(1)
        self.source_mean, self.source_variance = correction.source
        self.padded_variance = self.source_variance + correction.eps
        floor = settings.steady_floor * settings.stream_share
        floors = correction.by_channel([floor * layer.is_batch_norm for layer in layers])
        self.share, self.steady_share = self.scaled(correction.share), self.scaled(correction.share.maximum(floors))

    def scaled(self, share: Tensor) -> Tensor:
        """(2, T): what a unit of change adds to the mean, and to the variance as a share of the source's."""
        mean, variance = share
        return torch.stack([mean, variance.clamp_max(LARGEST_VARIANCE_SHARE) / self.correction.unit[1]])

    def initial_state(self) -> Tensor:
        return self.momentum.new_zeros(2 * len(self.momentum) + SCALARS)


class Frame:
    """One forward pass. `lend` serves its layers, and `next_state` follows.

    `usable` is a boolean scalar: a frame that isn't gets the statistics as they are. `images` is how many it counts
    for. `whole` holds the first layer's moments where the pass is on one window of a larger frame.
    """

    def __init__(
        self, tracker: Tracker, state: Tensor, usable: Tensor, images: int = 1, whole: Moments | None = None
    ) -> None:
        self.tracker, self.state, self.usable, self.count, self.whole = tracker, state, usable, images, whole
        running, scalars = state.split([len(state) - SCALARS, SCALARS])
        self.running = running.view(2, -1)
        self.images, self.jump, self.steadiness, self.shift, self.gate = scalars.unbind()
        self.latest: dict[int, Moments] = {}
        self.lent: dict[int, Moments] = {}

    def lend(self, index: int, values: Tensor) -> tuple[Moments, Moments] | None:
        if index and not self.latest:  # the model has taken another path
            return None
        layer = self.tracker.correction.layers[index]
        latest = self.whole if self.whole and not index else layer.moments(values)
        if not index:
            self._prepare(self._judge(torch.stack(latest)))
        # Each statistic is linear in this frame's, so all the rest has been worked out for all layers at once.
        bases, slopes = ([part[index] for part in parts] for parts in (self._bases, self._slopes))
        if torch.compiler.is_compiling():
            mean, variance = (torch.addcmul(bases[k], slopes[k], latest[k]) for k in (0, 1))
        else:  # the same in one operator call
            mean, variance = torch._foreach_addcmul(bases, slopes, list(latest))
        self.latest[index], self.lent[index] = latest, (mean, variance)
        return self.lent[index], self.tracker.sources[index]

    def next_state(self) -> Tensor:
        widths = self.tracker.correction.widths
        if len(self.latest) < len(widths):
            return self.state
        latest = torch.cat([self.latest[index][k] for k in (0, 1) for index in range(len(widths))]).view(2, -1)
        running = _pooled(self.running, latest, self._weight)
        scalars = torch.stack([self.images, self.jump, self.steadiness, self.shift, self.gate])
        state = torch.cat([running.view(-1), scalars])
        return torch.where(self.usable & is_finite(state), state, self.state)

    def _judge(self, latest: Tensor) -> Tensor:
        """Settle the restart, this frame's weight and the gate. Returns the first layer's change, (2, C)."""
        tracker, settings = self.tracker, self.tracker.settings
        before, earlier = self.running[:, : tracker.width], self.images
        old, new = coordinates(torch.stack([before, latest]), tracker.first_unit)
        jump = ((new - old).abs() * tracker.live).sum()
        # The first frame jumps from nothing, so it is never steady. The second frame's jump replaces it.
        usual = self.jump.lerp(jump, self.count / earlier.clamp(self.count, JUMPS_REMEMBERED * self.count))
        self.jump = torch.where(self.usable, usual, self.jump)
        # A batch of unrelated frames averages their scenes out, and so jumps less.
        self.steadiness = torch.rsub(self.jump, 2, alpha=self.count**0.5 / settings.steady_jump).clamp(0, 1)
        if settings.restart_shift is not None:
            # Where every frame shows another scene, a jump is no change of weather.
            earlier = earlier * (jump - self.jump <= settings.restart_shift)
        images = (earlier + self.count).clamp_max(MOST_IMAGES)
        momentum = tracker.momentum if self.count == 1 else 1 - (1 - tracker.momentum) ** self.count
        # Until the memory has filled, the statistics are a plain mean.
        self._weight = torch.maximum(momentum, self.count / images) * self.usable
        change = coordinates(_pooled(before, latest, self._weight[0]), tracker.first_unit) - tracker.correction.centre
        self.images, self.shift = images, (change.abs() * tracker.correction.weights).sum()
        if settings.gate_full > settings.gate_start:
            gate = ((self.shift - settings.gate_start) / (settings.gate_full - settings.gate_start)).clamp(0, 1)
        else:
            gate = (self.shift >= settings.gate_full).float()
        self.gate = torch.where(self.usable, gate, self.gate)
        return change

    def _prepare(self, change: Tensor) -> None:
        tracker, correction, gate = self.tracker, self.tracker.correction, self.gate
        if tracker.settings.prior_images:
            gate = gate * self.images / (self.images + tracker.settings.prior_images)
        offset = correction.offset
        if correction.basis is not None and correction.response is not None:
            directions = change.clamp(-LARGEST_CHANGE, LARGEST_CHANGE).view(1, -1) @ correction.basis
            offset = offset + (directions @ correction.response).view(2, -1)
        share = gate * tracker.share.lerp(tracker.steady_share, self.steadiness)
        mean_offset, log_scale = gate * offset
        mean_change, variance_change = share * (
            torch.addcmul(self.running, self.running, self._weight, value=-1) - correction.source
        )
        mean_slope, variance_slope = share * self._weight
        scaled = tracker.padded_variance * (log_scale + log_scale).exp()
        mean = torch.addcmul(tracker.source_mean + mean_change, mean_offset, correction.unit[0])
        # In this order, a shut gate gives the source's variance to the bit.
        variance = torch.addcmul(tracker.source_variance + (scaled - tracker.padded_variance), scaled, variance_change)
        self._bases = mean.split(correction.widths), variance.split(correction.widths)
        self._slopes = mean_slope.split(correction.widths), (scaled * variance_slope).split(correction.widths)


def _pooled(old: Tensor, new: Tensor, weight: Tensor) -> Tensor:
    """The moments (2, ...) of a mixture. Its variance holds the spread between the two means."""
    step = new - old
    mean, variance = torch.addcmul(old, step, weight)
    return torch.stack([mean, torch.addcmul(variance, weight - weight.square(), step[0].square())])
