"""Calibration: from clean frames alone, learn which part of a change in the statistics is domain shift.

The learnt blend weight per channel follows TTN (Lim, Kim, Choo and Choi, ICLR 2023).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.calibration.clean_frames import CleanFrames
from gold_seg.calibration.parameters import Parameters
from gold_seg.core.classifier import as_samples
from gold_seg.core.guard import thinned
from gold_seg.core.iou import mean_iou, overlaps
from gold_seg.core.learning.crops import crop_width, full_height_crop
from gold_seg.core.learning.distortions import distort, distort_otherwise
from gold_seg.core.network import Network
from gold_seg.core.statistics.replacement import replaced_statistics
from gold_seg.errors import UserError, out_of_memory
from gold_seg.gated.correction import Correction
from gold_seg.gated.settings import TrackerSettings
from gold_seg.gated.tracking import TrackedPass, Tracker
from gold_seg.models.predictors.frames import FEWEST_FRAMES
from gold_seg.settings import CountOrZero, Seed

#: Every so many frames, one is held out. They are judged under this many distortions.
HELD_OUT_EVERY, TRIALS = 5, 12
#: The fractions of what has been learnt among which those choose.
TRUSTS = (0.0, 0.5, 1.0)
#: So few frames are a noisy judge. Within this much mIoU more of what was learnt wins, as it does on real frames.
TIE = 3.0
#: A robust model may do better with no correction. It then gets the first of these factors that does no harm, or none.
STRENGTHS = (1.0, 0.5)
#: A step takes crops of several frames under one distortion, as running statistics hold several scenes.
CROPS, CROP_FRACTION, LEAST_CROP = 2, 1 / 6, 128
DISTORTED_SHARE = 0.85
GATE_OPEN = TrackerSettings(gate_start=0, gate_full=0, restart_shift=None)


@dataclass
class CalibrationSettings:
    steps: CountOrZero = 400
    seed: Seed = 0
    #: Whether frames that are far from the BatchNorm statistics are a domain shift. With None, the model tells.
    shifted: bool | None = None


@dataclass
class Fitted:
    """`before` and `after` are the mIoU of predictions on distorted frames against those on the clean ones."""

    correction: Correction
    trust: float = 0.0
    strength: float = 1.0
    before: float | None = None
    after: float | None = None

    @property
    def verdict(self) -> str:
        if self.before is None or self.after is None:
            return "The calibration keeps gold's own correction, since the model's answers on these frames can't teach."
        if self.after <= self.before:
            return "The calibration did not help this model on held-out frames that were distorted."
        return (
            f"The calibration helps: on held-out frames that were distorted, agreement with the clean prediction rose "
            f"from {self.before:.0f} to {self.after:.0f} mIoU."
        )


def fit(
    network: Network, frames: Sequence[Tensor], settings: CalibrationSettings, advance: Callable[[int, str], None]
) -> Fitted:
    """`frames` are clean, each (1, channels, H, W) as the network takes them, and may wait on the host.

    The model is in eval mode, and stays.
    """
    if len(frames) < FEWEST_FRAMES:
        raise UserError(f"A calibration needs {FEWEST_FRAMES} usable frames or more, and there are {len(frames)}.")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings.seed)
        clean = CleanFrames(network, frames)
        if clean.shifted if settings.shifted is None else settings.shifted and clean.far:
            # Fitted to its answers on such frames, a borrowed model ends below where it is without a calibration.
            return Fitted(clean.uncalibrated())
        clean.measure_gate(guess := clean.first_guess())
        parameters = Parameters(guess, clean.pooled)
        learning = [frame for index, frame in enumerate(frames) if index % HELD_OUT_EVERY != HELD_OUT_EVERY // 2]
        _descend(network, parameters, learning, (clean.class_shares + 1e-4).rsqrt(), settings, advance)
        with torch.no_grad():
            return _chosen(network, parameters, frames[HELD_OUT_EVERY // 2 :: HELD_OUT_EVERY])


def _chosen(network: Network, parameters: Parameters, held_out: Sequence[Tensor]) -> Fitted:
    for strength in STRENGTHS:
        candidates = [parameters.correction(trust, strength) for trust in TRUSTS]
        with torch.random.fork_rng(devices=[]):  # the same distortions at every strength
            before, *after = _agreements(network, held_out, [None, *candidates])
        if good := [index for index, score in enumerate(after) if score >= max(before, max(after) - TIE)]:
            best = good[-1]
            return Fitted(candidates[best], TRUSTS[best], strength, before, after[best])
    return Fitted(parameters.correction(0.0, 0.0), 0.0, 0.0, before, before)


def _descend(
    network: Network,
    parameters: Parameters,
    frames: Sequence[Tensor],
    class_weights: Tensor,
    settings: CalibrationSettings,
    advance: Callable[[int, str], None],
) -> None:
    """Cross-entropy to the model's own softmax on the clean crops."""
    optimizer = torch.optim.Adam(parameters.groups())
    rates = [group["lr"] for group in optimizer.param_groups]
    height, width = min(frame.shape[2] for frame in frames), narrowest_crop(network, frames)
    for step in range(settings.steps):
        chosen = torch.randperm(len(frames))[:CROPS].tolist()
        crops = torch.cat([full_height_crop(frames[index][:, :, :height], width) for index in chosen]).to(
            network.device
        )
        with torch.no_grad():
            targets = as_samples(thinned(network(crops).logits)).softmax(1)
        shown = distorted(network, crops, distort) if torch.rand(()) < DISTORTED_SHARE else crops
        logits = as_samples(thinned(corrected(network, parameters.correction(), shown)))
        weights = class_weights[targets.max(1).indices]
        loss = (weights * F.cross_entropy(logits, targets, reduction="none")).sum() / weights.sum()
        loss.backward(inputs=list(parameters.tensors.values()))
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * (1 - step / settings.steps)
        if torch.nn.utils.clip_grad_norm_(parameters.tensors.values(), 10.0).isfinite():
            optimizer.step()
        optimizer.zero_grad()
        advance(step + 1, f"loss {loss.item():.2f}")


@torch.no_grad()
def narrowest_crop(network: Network, frames: Sequence[Tensor]) -> int:
    """Some models pool over a fixed width, and some take one size alone."""
    whole = min(frame.shape[3] for frame in frames)
    width = crop_width(whole, CROP_FRACTION, LEAST_CROP)
    while width < whole:
        try:
            network(frames[0][..., :width].to(network.device))
            break
        except Exception as error:  # whatever the model raises about the size
            if out_of_memory(error):
                raise
            width = min(2 * width, whole)
    return width


def distorted(network: Network, images: Tensor, distortion: Callable[[Tensor], Tensor]) -> Tensor:
    return network.from_pixels(distortion(network.to_pixels(images).float().clamp(0, 1)), images)  # type: ignore[call-arg]


def corrected(network: Network, correction: Correction, images: Tensor) -> Tensor:
    """The logits on the first batch of a stream, with the gate open."""
    tracker = Tracker(correction, GATE_OPEN)
    frame = TrackedPass(tracker, tracker.initial_state(), torch.ones((), dtype=torch.bool, device=images.device))
    with replaced_statistics(correction.layers, frame.choose):
        return network(images).logits


def _agreements(network: Network, frames: Sequence[Tensor], corrections: list[Correction | None]) -> list[float]:
    classes = network.classifier.classes
    counts = np.zeros((len(corrections), 3, classes), int)
    for trial in range(TRIALS):
        frame = frames[trial * len(frames) // TRIALS].to(network.device)
        wanted = thinned(network(frame).logits).argmax(1).cpu().numpy()
        shown = distorted(network, frame, distort_otherwise)
        for count, correction in zip(counts, corrections, strict=True):
            logits = corrected(network, correction, shown) if correction else network(shown).logits
            count += overlaps(wanted, thinned(logits).argmax(1).cpu().numpy(), classes)
    return mean_iou(counts).tolist()
