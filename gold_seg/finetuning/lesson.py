"""A lesson: weights that are trained with the statistics corrected as on the drive, and act behind `gold`'s gate.

The day stays as it is while the gate is shut, so no limit shortens the step. It holds no frame.
"""

import dataclasses
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from gold_seg.calibration.fitting import CalibrationSettings, corrected, fit
from gold_seg.core.state import snapshot
from gold_seg.core.statistics.layers import NormLayer
from gold_seg.core.statistics.replacement import replaced_statistics
from gold_seg.finetuning.batches import OneCondition
from gold_seg.finetuning.examples import unpacked
from gold_seg.finetuning.planning import CALIBRATION_SHARE
from gold_seg.finetuning.trainer import Trainer, part_way
from gold_seg.methods.source_data import Calibration
from gold_seg.models.predictors.frames import FEWEST_FRAMES
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.progress import progress_bar

FILE_NAME, PROGRESS = "lesson.safetensors", "training_lesson.safetensors"
#: How far it goes from the old weights toward the trained ones, and the most clean frames of its calibration.
SHARE, CALIBRATION_FRAMES = 0.75, 48


def trained_lesson(network: SegmentationNetwork, batches: OneCondition, steps: int, progress: Path) -> Calibration:
    """The `network` has its own weights again afterwards."""
    count = min(max(len(batches.clean), FEWEST_FRAMES), CALIBRATION_FRAMES)
    frames = [unpacked(network, batches.clean[at * len(batches.clean) // count].frame).cpu() for at in range(count)]
    settings = CalibrationSettings(steps=round(CALIBRATION_SHARE * steps), seed=batches.seed)
    network.model.requires_grad_(False)
    with progress_bar("calibrating", settings.steps) as advance:
        fitted = fit(network, frames, settings, advance)
    # Each batch is a stream's first, on which no blend weight follows the shift.
    correction = dataclasses.replace(fitted.correction, has_lesson=True, follows_shift=False)
    weights = behind(network, correction.layers[0], frames[0].to(network.device))
    del frames
    trainer = Trainer(network, weights, batches, steps, forward=partial(corrected, network, correction))
    try:
        trainer.train(progress, title="training the lesson")
        part_way(weights, trainer.start, weights, SHARE)
        lesson = snapshot(weights)
    finally:
        for name, weight in weights.items():
            weight.data.copy_(trainer.start[name])
    return Calibration(correction, lesson=lesson)


def behind(network: SegmentationNetwork, first: NormLayer, images: Tensor) -> dict[str, nn.Parameter]:
    """The weights that move the logits but not the first layer's statistics, so that the gate stays as it is."""
    weights = dict(network.model.requires_grad_().named_parameters())
    measured: list[Tensor] = []
    with replaced_statistics([first], lambda _, values: measured.append(values)):
        logits = network(images).logits
    ahead, used = (_reaching(result, weights) for result in (measured[0], logits))
    for name in weights.keys() - (used - ahead):
        weights.pop(name).requires_grad_(False)
    return weights


def _reaching(result: Tensor, weights: dict[str, nn.Parameter]) -> set[str]:
    if not result.requires_grad:
        return set()
    gradients = torch.autograd.grad(result.sum(), list(weights.values()), retain_graph=True, allow_unused=True)
    return {name for name, gradient in zip(weights, gradients, strict=True) if gradient is not None}
