"""A model as an ONNX graph that goes on adapting: gradient-free `gold`, with its state as an input and an output."""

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
from gold_seg.export.onnx_file import write_onnx
from gold_seg.models.segmentation.base import SegmentationNetwork, probing

OUTPUTS = ["logits", "next_state", "shift", "gate"]


class _Adapting(nn.Module):
    def __init__(self, network: SegmentationNetwork, tracker: Tracker) -> None:
        super().__init__()
        self.network, self.tracker, self.model = network, tracker, network.model

    def forward(self, images: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        faults = input_faults(self.network, images)
        # A state that has been damaged on its way back starts anew.
        state = torch.where(is_finite(state), state, 0.0)
        frame = TrackedPass(self.tracker, state, ~faults.any(), len(images))
        with replaced_statistics(self.tracker.layers, frame.choose):
            logits = self.network.in_one_pass(torch.where(faults[0], 0.0, images))
        state = frame.next_state()
        scalars = unflattened(state).scalars
        return logits, state, scalars.shift[None], scalars.gate[None]


def write_adapting_graph(
    network: SegmentationNetwork,
    example: Tensor,
    path: Path,
    notes: dict[str, Any],
    settings: TrackerSettings,
    calibration: Calibration | None = None,
) -> None:
    """The graph takes inputs of the shape of `example`."""
    with probing(network.model):
        statistics = FrameStatistics(network, settings, calibration.correction if calibration else None)
        state = statistics.prepare(network.windows(example)[0])
        if statistics.tracker is None:
            raise UserError(
                f"{type(network.model).__name__} has no BatchNorm in its early layers, so it can adapt without "
                "gradients only if it is calibrated. Run `gold-seg calibrate`, and pass --calibration."
            )
        module = _Adapting(network, statistics.tracker)
        write_onnx(module, {"input": example, "state": state}, OUTPUTS, path, notes)
