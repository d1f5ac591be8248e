"""Calibration: from clean frames alone, learn which part of a change in the statistics is domain shift.

The learnt blend weight per channel follows TTN (Lim, Kim, Choo and Choi, ICLR 2023).
"""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
import torch.nn.functional as F
from pydantic import Field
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
from gold_seg.settings import CountOrZero, NonNegative

logger = logging.getLogger(__name__)

FEWEST_FRAMES = 8
#: Every so many frames, one is kept aside. They are judged under this many distortions.
ASIDE_EVERY, TRIALS = 5, 12
#: The fractions of what has been learnt among which those choose.
TRUSTS = (0.0, 0.5, 1.0)
#: A robust model may do better with no correction. It then gets the first of these factors that does no harm, or none.
STRENGTHS = (1.0, 0.5)
#: A step takes crops of several frames under one distortion, as running statistics hold several scenes.
CROPS, CROP_FRACTION, LEAST_CROP = 2, 1 / 6, 128
DISTORTED_SHARE = 0.85
#: Frames whose shift from the source is this large are not clean.
FAR_SHIFT = 0.75
GATE_OPEN = TrackerSettings(gate_start=0, gate_full=0, restart_shift=None)


@dataclass
class CalibrationSettings:
    rank: Annotated[int, Field(ge=0, le=256)] = 0
    steps: CountOrZero = 400
    #: A slow model takes fewer steps, so that they end in this time.
    minutes: NonNegative = 6.0
    seed: int = 0
    #: The frames show fair weather, but not the source domain: another camera or country.
    shifted: bool = False


@dataclass
class Fitted:
    """`before` and `after` are the mIoU of predictions on distorted frames against those on the clean ones."""

    correction: Correction
    steps: int
    trust: float
    strength: float
    before: float
    after: float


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
        guess = clean.first_guess()
        # Without a BatchNorm's statistics, nothing tells where the source is.
        shift = clean.shift(guess) if guess.layers[0].is_batch_norm else 0.0
        far = shift > FAR_SHIFT
        if settings.shifted and not far:
            logger.warning("The model's statistics show no large shift on these frames, so they are taken for clean.")
        elif far and not settings.shifted:
            logger.warning(
                "These frames are far from those that the model was trained on: their shift is %.2f, and clean frames "
                "stay below %.2f. The calibration takes them for clean, and `gold` will not adapt to their like. If "
                "they show fair weather, through another camera or in another place, pass --shifted.",
                shift,
                FAR_SHIFT,
            )
        guess.shifted = settings.shifted and far
        if not guess.shifted:
            clean.measure_gate(guess)
        parameters = Parameters(guess, guess.source if guess.shifted else clean.pooled, settings.rank)
        learning = [frame for index, frame in enumerate(frames) if index % ASIDE_EVERY != ASIDE_EVERY // 2]
        steps = _descend(network, parameters, learning, (clean.class_shares + 1e-4).rsqrt(), settings, advance)
        with torch.no_grad():
            return _chosen(network, parameters, frames[ASIDE_EVERY // 2 :: ASIDE_EVERY], steps)


def _chosen(network: Network, parameters: Parameters, aside: Sequence[Tensor], steps: int) -> Fitted:
    for strength in STRENGTHS:
        candidates = [parameters.correction(trust, strength) for trust in TRUSTS]
        with torch.random.fork_rng(devices=[]):  # the same distortions at every strength
            before, *after = _agreements(network, parameters.guess, aside, [None, *candidates])
        best = after.index(max(after))
        if after[best] >= before:
            return Fitted(candidates[best], steps, TRUSTS[best], strength, before, after[best])
    return Fitted(parameters.correction(0.0, 0.0), steps, 0.0, 0.0, before, before)


def _descend(
    network: Network,
    parameters: Parameters,
    frames: Sequence[Tensor],
    class_weights: Tensor,
    settings: CalibrationSettings,
    advance: Callable[[int, str], None],
) -> int:
    """Cross-entropy to the model's own softmax on the clean crops. Returns the steps taken."""
    optimizer = torch.optim.Adam(parameters.groups())
    rates = [group["lr"] for group in optimizer.param_groups]
    height, width = min(frame.shape[2] for frame in frames), narrowest_crop(network, frames)
    started = time.monotonic()
    for step in range(settings.steps):
        done = max(step / settings.steps, (time.monotonic() - started) / max(60 * settings.minutes, 1e-9))
        if done >= 1:
            return step
        chosen = torch.randperm(len(frames))[:CROPS].tolist()
        crops = torch.cat([full_height_crop(frames[index][:, :, :height], width) for index in chosen]).to(
            network.device
        )
        with torch.no_grad():
            targets = as_samples(thinned(clean_logits(network, parameters.guess, crops))).softmax(1)
        shown = distorted(network, crops, distort) if torch.rand(()) < DISTORTED_SHARE else crops
        logits = as_samples(thinned(corrected(network, parameters.correction(), shown)))
        weights = class_weights[targets.max(1).indices]
        loss = (weights * F.cross_entropy(logits, targets, reduction="none")).sum() / weights.sum()
        loss.backward(inputs=list(parameters.tensors.values()))
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * (1 - done)
        if torch.nn.utils.clip_grad_norm_(parameters.tensors.values(), 10.0).isfinite():
            optimizer.step()
        optimizer.zero_grad()
        advance(int(done * settings.steps) + 1, f"loss {loss.item():.2f}")
    return settings.steps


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


def clean_logits(network: Network, correction: Correction, images: Tensor) -> Tensor:
    """The prediction to learn from, on a calibration's own frames."""
    return corrected(network, correction, images) if correction.shifted else network(images).logits


def _agreements(
    network: Network, guess: Correction, frames: Sequence[Tensor], corrections: list[Correction | None]
) -> list[float]:
    classes = network.classifier.classes
    counts = np.zeros((len(corrections), 3, classes), int)
    for trial in range(TRIALS):
        frame = frames[trial * len(frames) // TRIALS].to(network.device)
        wanted = thinned(clean_logits(network, guess, frame)).argmax(1).cpu().numpy()
        shown = distorted(network, frame, distort_otherwise)
        for count, correction in zip(counts, corrections, strict=True):
            logits = corrected(network, correction, shown) if correction else network(shown).logits
            count += overlaps(wanted, thinned(logits).argmax(1).cpu().numpy(), classes)
    return mean_iou(counts).tolist()
