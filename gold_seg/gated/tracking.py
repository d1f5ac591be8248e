"""One frame's statistics, gate and correction, as tensor code with no branch on a value.

PyTorch, `torch.compile`, the calibration and the exported graph all run this.

A frame counts for n images and has the moments x = (mean, variance) in each channel. The running moments are r, and
the source's are (μ₀, v₀). φ is `coordinates`, and x₁ and r₁ are the first layer's part, which decides for all layers:

    j          = the mean over the active channels of |φ(x₁) − φ(r₁)|, summed over mean and deviation
    jump       ← jump + (j − jump) · n / clamp(images, n, 10 n)
    images     ← n + (0 if j − jump > restart_shift, else images)
    w          = max(1 − (1 − momentum)ⁿ, n / images)
    r          ← pooled(r, x, w)
    change     = φ(r₁) − centre
    shift      = Σ weights · |change|
    gate       = clamp((shift − gate_start) / (gate_full − gate_start), 0, 1)

A lesson is on or off, so with one the gate snaps to 1 from ½, and stays there until it would be 0 and
is no longer `held`.

Each layer then normalises with

    g              = gate · images / (images + prior_images)
    (a, b)         = g · share                                            the blend weights
    (c, d)         = g · (offset + change · basis · response)
    (μ, v)         = (1 − w) · (r before this frame) + w · x
    mean           = μ₀ + a (μ − μ₀) + c √v₀
    variance + eps = (v₀ + eps) · exp(2 d) · (1 + b (v − v₀) / v₀)

A calibration has learnt `share`. Without one, a channel behind the first layer gets more where the layers before have
left it much shift, m = |φ(r) − φ(μ₀, v₀)|, with r as it was before this frame:

    share          ← max(share, 1 − tolerance / m), of the way in φ

Both are linear in x. So the first layer's call works out a `Plan` for all layers at once, and any other layer only
measures x and takes base + slope · x.

With N cameras, a state and all that follows from it have a leading axis N, which the shapes below leave out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gold_seg.core.guard import is_finite
from gold_seg.core.statistics.moments import Moments, pooled
from gold_seg.core.statistics.replacement import Replacement
from gold_seg.errors import UserError
from gold_seg.gated.correction import Correction
from gold_seg.gated.settings import TrackerSettings
from gold_seg.gated.shift import LEAST_VARIANCE, active_channels, coordinates

#: A blend weight of 1 would let a flat frame's noise be scaled up without bound.
LARGEST_VARIANCE_WEIGHT = 0.97
#: The count of images stops here, well within float32's whole numbers.
MOST_IMAGES = 1e6
#: The first layer's change is cut off here before it enters the low-rank part.
LARGEST_CHANGE = 3.0
#: The usual jump between frames is a mean over about this many.
JUMPS_REMEMBERED = 10


class Scalars(NamedTuple):
    """The end of the state. `images` counts from the last restart, and `jump` is the usual one."""

    images: Tensor
    jump: Tensor
    shift: Tensor
    gate: Tensor


class TrackerState(NamedTuple):
    """Between frames it is one vector. Zeros start a stream."""

    #: (2, T): the running means and variances of all layers' channels.
    running: Tensor
    scalars: Scalars

    def flat(self) -> Tensor:
        return torch.cat([self.running.flatten(-2), torch.stack(tuple(self.scalars), -1)], -1)


SCALARS = len(Scalars._fields)


def unflattened(state: Tensor) -> TrackerState:
    running, scalars = state.split([state.shape[-1] - SCALARS, SCALARS], -1)
    return TrackerState(running.unflatten(-1, (2, -1)), Scalars(*scalars.unbind(-1)))


class Plan(NamedTuple):
    """All that follows from a frame's first layer. `bases` and `slopes` are means' and variances', by layer."""

    scalars: Scalars
    #: (T,): w, the frame's weight in the running moments.
    weight: Tensor
    bases: tuple[Sequence[Tensor], Sequence[Tensor]]
    slopes: tuple[Sequence[Tensor], Sequence[Tensor]]


class Tracker:
    """The constants of a stream, and the equations. It has no state of its own."""

    def __init__(self, correction: Correction, settings: TrackerSettings) -> None:
        self.correction, self.settings = correction, settings
        self.layers, self.first_width = correction.layers, correction.widths[0]
        self.momentum = correction.by_channel([settings.momentum_at(layer.depth) for layer in self.layers])
        self.sources = [(mean, variance) for mean, variance in correction.source.split(correction.widths, 1)]
        self.first_unit = correction.unit[:, : self.first_width]
        active = active_channels(self.layers[0], self.sources[0][1])
        self.jump_weights = active / active.sum().clamp_min(1)
        self.source_mean, self.source_variance = correction.source
        self.source_deviation = correction.unit[0]
        self.padded_variance = self.source_variance + correction.eps
        self.size = 2 * len(self.momentum) + SCALARS
        self.blend = self._per_unit(correction.share)
        first, rise = settings.first_tolerance, settings.last_tolerance - settings.first_tolerance
        self.tolerance = correction.by_channel([1e9, *(first + rise * layer.depth for layer in self.layers[1:])])
        self.deep_share = correction.share[0] * correction.by_channel([0.0] + [1.0] * len(self.layers[1:]))

    def initial_state(self, cameras: int | None = None) -> Tensor:
        return self.momentum.new_zeros((self.size,) if cameras is None else (cameras, self.size))

    def plan(
        self,
        state: TrackerState,
        first: Moments,
        usable: Tensor,
        count: int,
        held: Tensor | None = None,
    ) -> Plan:
        """`first` is x₁ and `count` is n. A frame that is not `usable` has no weight, and leaves the gate as it is."""
        settings, before, running = self.settings, state.scalars, state.running[..., : self.first_width]
        old, new = coordinates(torch.stack([running, torch.stack(first, -2)]), self.first_unit)
        latest_jump = ((new - old).abs() * self.jump_weights).sum((-2, -1))
        # The first frame jumps from nothing. The second frame's jump replaces it.
        jump = before.jump.lerp(latest_jump, count / before.images.clamp(count, JUMPS_REMEMBERED * count))
        jump = torch.where(usable, jump, before.jump)

        images = before.images
        if settings.restart_shift is not None:
            # Where every frame shows another scene, a jump is no change of domain.
            images = images * (latest_jump - jump <= settings.restart_shift)
        images = (images + count).clamp_max(MOST_IMAGES)
        momentum = self.momentum if count == 1 else 1 - (1 - self.momentum) ** count
        # Until the memory has filled, the statistics are a plain mean.
        weight = torch.maximum(momentum, _widened(count / images)) * _widened(usable)

        change = coordinates(_pooled(running, first, weight[..., :1]), self.first_unit) - self.correction.centre
        shift = (change.abs() * self.correction.weights).sum((-2, -1))
        if settings.gate_full > settings.gate_start:
            gate = ((shift - settings.gate_start) / (settings.gate_full - settings.gate_start)).clamp(0, 1)
        else:
            gate = (shift >= settings.gate_full).float()
        if self.correction.has_lesson:
            on = gate > (before.gate < 1) / 2
            gate = torch.where(on if held is None else on | held, 1.0, gate)
        scalars = Scalars(images, jump, shift, torch.where(usable, gate, before.gate))
        return self._linear_plan(state.running, scalars, weight, change, count)

    def _linear_plan(self, running: Tensor, scalars: Scalars, weight: Tensor, change: Tensor, count: int) -> Plan:
        correction, gate = self.correction, scalars.gate
        if self.settings.prior_images:
            gate = gate * scalars.images / (scalars.images + self.settings.prior_images)
        offset = correction.offset
        if correction.basis is not None and correction.response is not None:
            directions = change.clamp(-LARGEST_CHANGE, LARGEST_CHANGE).view(-1, 2 * self.first_width) @ correction.basis
            offset = offset + (directions @ correction.response).view(running.shape)
        blend = self.blend
        if correction.follows_shift:
            # On the first frame and after a restart, r is of no use.
            blend = blend.maximum(self._needed(running) * _widened(scalars.images > count, 2))
        gate, weights = _widened(gate, 2), weight[:, None] if weight.dim() == 2 else weight
        blend = gate * blend
        mean_offset, log_scale = (gate * offset).unbind(-2)
        # The bases are the statistics for x = 0.
        changes = blend * (torch.addcmul(running, running, weights, value=-1) - correction.source)
        (mean_change, variance_change), (mean_slope, variance_slope) = changes.unbind(-2), (blend * weights).unbind(-2)
        scaled = self.padded_variance * (log_scale + log_scale).exp()
        mean = torch.addcmul(self.source_mean + mean_change, mean_offset, self.source_deviation)
        # In this order, a shut gate gives the source's variance to the bit.
        variance = torch.addcmul(self.source_variance + (scaled - self.padded_variance), scaled, variance_change)
        widths = correction.widths
        slopes = mean_slope.split(widths, -1), (scaled * variance_slope).split(widths, -1)
        return Plan(scalars, weight, (mean.split(widths, -1), variance.split(widths, -1)), slopes)

    def _needed(self, running: Tensor) -> Tensor:
        """The blend weights, as `_per_unit` gives them, that leave each channel its tolerance."""
        moved, grown = ((running - self.correction.source) / self.correction.unit).unbind(-2)
        logarithm = (grown + (1 + LEAST_VARIANCE)).log()
        share = 1 - self.tolerance / (moved.abs() + logarithm.abs() / 2 + 1e-6)
        share = share.maximum(self.deep_share).clamp_max(LARGEST_VARIANCE_WEIGHT)
        # The weight at which a blend of variances equals that of their logarithms. In fog, the source's swamps them.
        ratio = (logarithm.abs() + 1e-2) * torch.where(logarithm < 0, -1.0, 1.0)
        of_variance = (1 - (share * ratio).exp()) / (1 - ratio.exp())
        return torch.stack([share, of_variance.clamp_max(LARGEST_VARIANCE_WEIGHT) / self.correction.unit[1]], -2)

    def _per_unit(self, blend: Tensor) -> Tensor:
        """(a, b / v₀) from (a, b)."""
        mean, variance = blend
        return torch.stack([mean, variance.clamp_max(LARGEST_VARIANCE_WEIGHT) / self.correction.unit[1]])


class TrackedPass:
    """One forward pass, whose layers ask `choose` for their statistics. `next_state` follows.

    `usable` is a boolean scalar, and `count` how many images the pass counts for. `whole` holds the first layer's
    moments where the pass is on one window of a larger frame.

    With a `state` (N, S) and `usable` (N,), row i of the batch is camera i, and `count` is a camera's. The batch may
    hold those N rows several times over, once for each of `windows`.
    """

    def __init__(
        self,
        tracker: Tracker,
        state: Tensor,
        usable: Tensor,
        count: int = 1,
        whole: Moments | None = None,
        windows: int = 1,
        held: Tensor | None = None,
    ) -> None:
        self.tracker, self.state, self.usable, self.count, self.whole = tracker, state, usable, count, whole
        self.before = unflattened(state)
        self.cameras, self.windows = len(state) if state.dim() == 2 else None, windows
        self.held = held
        self.plan: Plan | None = None
        #: By layer index: the frame's own moments, and those that the layer normalised with.
        self.measured: dict[int, Moments] = {}
        self.used: dict[int, Moments] = {}

    def choose(self, index: int, values: Tensor) -> Replacement | None:
        layer = self.tracker.layers[index]
        if self.cameras and len(values) != self.cameras * self.windows:
            raise UserError(
                f"The layer {layer.name} doesn't keep the images of a batch in rows of their own, so several cameras "
                "can't share a pass of this model. Let them take turns."
            )
        measured = self.whole if self.whole and not index else layer.moments(values, self.cameras)
        if not index:
            self.plan = self.tracker.plan(self.before, measured, self.usable, self.count, self.held)
        if self.plan is None:  # the model has taken another path
            return None
        bases, slopes = ([part[index] for part in parts] for parts in (self.plan.bases, self.plan.slopes))
        if torch.compiler.is_compiling():
            mean, variance = (torch.addcmul(bases[k], slopes[k], measured[k]) for k in (0, 1))
        else:  # the same in one operator call
            mean, variance = torch._foreach_addcmul(bases, slopes, list(measured))
        self.measured[index], self.used[index] = measured, (mean, variance)
        return Replacement((mean, variance), self.tracker.sources[index])

    def statistics(self) -> list[Moments]:
        """What each layer normalised with, or nothing unless all have run."""
        complete = len(self.used) == len(self.tracker.layers)
        return [self.used[index] for index in range(len(self.used))] if complete else []

    def next_state(self) -> Tensor:
        """The old one, unless all layers have run on a usable frame and stayed finite."""
        layers = range(len(self.tracker.layers))
        if self.plan is None or len(self.measured) < len(layers):
            return self.state
        means, variances = (torch.cat([self.measured[index][k] for index in layers], -1) for k in (0, 1))
        running = _pooled(self.before.running, (means, variances), self.plan.weight)
        state = TrackerState(running, self.plan.scalars).flat()
        return torch.where(_widened(self.usable & is_finite(state, by_row=True)), state, self.state)


def _widened(scalar: Tensor, axes: int = 1) -> Tensor:
    """One value for each camera, so that it broadcasts over this many more axes."""
    return scalar.reshape(-1, *[1] * axes) if scalar.dim() else scalar


def _pooled(running: Tensor, latest: Moments, weight: Tensor) -> Tensor:
    mean, variance = running.unbind(-2)
    return torch.stack(pooled((mean, variance), latest, weight), -2)
