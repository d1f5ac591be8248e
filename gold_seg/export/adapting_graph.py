"""A model as an ONNX graph that goes on adapting: gradient-free `gold`, with its state as an input and an output."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gold_seg.core.guard import input_faults, is_finite
from gold_seg.core.source import Calibration
from gold_seg.core.statistics.frames import FrameStatistics
from gold_seg.core.statistics.replacement import replaced_statistics
from gold_seg.core.statistics.settings import TrackerSettings
from gold_seg.core.statistics.tracking import TrackedPass, Tracker, unflattened
from gold_seg.errors import UserError
from gold_seg.export.comparison import generated_frames
from gold_seg.export.onnx_file import write_onnx
from gold_seg.export.options import GraphOptions
from gold_seg.models.segmentation.base import SegmentationNetwork, probing

OUTPUTS = ["logits", "next_state", "shift", "gate"]


class _Pass(nn.Module):
    """The logits, the next state, and the gate at which the frame was predicted."""

    def __init__(self, network: SegmentationNetwork, tracker: Tracker) -> None:
        super().__init__()
        self.network, self.tracker, self.model = network, tracker, network.model

    def forward(self, images: Tensor, state: Tensor, usable: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        frame = TrackedPass(self.tracker, state, usable, len(images))
        with replaced_statistics(self.tracker.layers, frame.choose):
            logits = self.network.in_one_pass(images)
        assert frame.plan is not None
        return logits, frame.next_state(), frame.plan.scalars.gate


class _Adapting(nn.Module):
    """Runtimes optimise only constant weights, so a lesson is a second pass, and the graph branches between the two.

    They share the layers up to the first tracked one, which are never taught, and so they share the gate.
    """

    def __init__(self, network: SegmentationNetwork, tracker: Tracker, lesson: dict[str, Tensor]) -> None:
        super().__init__()
        self.network, self.one_pass = network, _Pass(network, tracker)
        self.taught_names = [f"model.{name}" for name in lesson]
        self.taught_values = nn.ParameterList(value.float() for value in lesson.values())

    def forward(self, images: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        faults = input_faults(self.network, images)
        # A state that has been damaged on its way back starts anew. TensorRT 8.6 reduces nothing but floats.
        given = torch.where(faults[0], 0.0, images), torch.where(is_finite(state), state, 0.0), faults.float().sum() < 1
        logits, state, gate = self.one_pass(*given)
        conditions = []
        if self.taught_names:
            weights = dict(zip(self.taught_names, self.taught_values, strict=True))
            taught_logits, taught_state, _ = torch.func.functional_call(self.one_pass, weights, given)
            taught = gate >= 1
            logits, state = torch.where(taught, taught_logits, logits), torch.where(taught, taught_state, state)
            conditions = [taught]
        scalars = unflattened(state).scalars
        return logits, state, scalars.shift[None], scalars.gate[None], *conditions


def write_adapting_graph(
    network: SegmentationNetwork,
    example: Tensor,
    path: Path,
    notes: dict[str, Any],
    options: GraphOptions,
    frames: Sequence[Tensor],
    settings: TrackerSettings,
    calibration: Calibration | None = None,
) -> str:
    """As `write_onnx`. The graph takes inputs of the shape of `example`. Without `frames`, some are generated."""
    with probing(network.model):
        statistics = FrameStatistics(network, settings, calibration.correction if calibration else None)
        state = statistics.prepare(network.windows(example)[0])
        if statistics.tracker is None:
            raise UserError(
                f"{type(network.model).__name__} has no BatchNorm in its early layers, so it can adapt without "
                "gradients only if it is calibrated. Run `gold-seg calibrate`, and pass --calibration."
            )
        module = _Adapting(network, statistics.tracker, calibration.lesson if calibration else {})
        frames = frames or generated_frames(network, example)
        return write_onnx(module, {"input": example, "state": state}, OUTPUTS, path, notes, options, frames)
