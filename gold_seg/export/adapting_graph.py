"""A model as an ONNX graph that goes on adapting: `gated/frame.py`, with its state as an input and an output."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gold_seg.comparison.trained_on import record, recorded
from gold_seg.core.classifier import Adapter
from gold_seg.core.guard import input_faults, is_finite
from gold_seg.core.network import Output
from gold_seg.errors import UserError
from gold_seg.export.comparison import generated_frames
from gold_seg.export.onnx_file import write_onnx
from gold_seg.export.options import GraphOptions
from gold_seg.gated.frame import Frame, FrameSettings
from gold_seg.gated.tracking import SCALARS, Scalars
from gold_seg.methods.source_data import Calibration
from gold_seg.models.segmentation.base import SegmentationNetwork, probing

OUTPUTS = ["logits", "next_state", "shift", "gate"]


class _Pass(nn.Module):
    """The logits, the next state and the gate. The state has no basis, which stays at the eigenvectors of WᵀW."""

    def __init__(self, network: SegmentationNetwork, frame: Frame) -> None:
        super().__init__()
        self.network, self.frame, self.model = network, frame, network.model
        self.sizes = {name: len(part) for name, part in frame.initial_state().items()}

    def forward(self, images: Tensor, state: Tensor, usable: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        results = []

        # Quoted, since a trace evaluates it, and Dynamo has no `|` for types.
        def run(images: Tensor, adapter: "Adapter | None") -> Output:
            result, output = self.network.in_one_pass(images, adapter)
            results.append(result)
            return output

        parts = dict(zip(self.sizes, state.split(list(self.sizes.values()), -1), strict=True))
        result = self.frame(images, parts, usable, run, windows=len(self.network.windows(images)))
        return results[0], torch.cat(list(result.state.values()), -1), result.gate


class _Adapting(nn.Module):
    """Runtimes optimise only constant weights, so a lesson is a second pass, and the graph branches between the two.

    They share the layers up to the first tracked one, which are never trained, and so they share the gate.
    """

    def __init__(self, network: SegmentationNetwork, frame: Frame, lesson: dict[str, Tensor]) -> None:
        super().__init__()
        self.network, self.one_pass = network, _Pass(network, frame)
        self.lesson_names = [f"model.{name}" for name in lesson]
        self.lesson_values = nn.ParameterList(value.float() for value in lesson.values())

    def forward(self, images: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        if state.dim() == 1:
            given = self._guarded(images, state)
        else:
            frames, states, usable = zip(*map(self._guarded, images.split(1), state.unbind()), strict=True)
            given = torch.cat(frames), torch.stack(states), torch.stack(usable)
        *outputs, gate = self.one_pass(*given)
        conditions: list[Tensor] = []
        if self.lesson_names:
            weights = dict(zip(self.lesson_names, self.lesson_values, strict=True))
            *with_lesson, _ = torch.func.functional_call(self.one_pass, weights, given)
            outputs, conditions = _chosen(gate >= 1, with_lesson, outputs)
        logits, state = outputs
        scalars = Scalars(*state[..., -SCALARS:].unbind(-1))
        return logits, state, scalars.shift.reshape(-1), scalars.gate.reshape(-1), *conditions

    def _guarded(self, images: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """One camera's images and state, and whether the images are usable."""
        faults = input_faults(self.network, images)
        images = torch.where(is_finite(images.flatten(1), by_row=True)[:, None, None, None], images, 0.0)
        # A state that has been damaged on its way back starts anew. TensorRT 8.6 reduces nothing but floats.
        return images, torch.where(is_finite(state), state, 0.0), faults.float().sum() < 1


def _chosen(lesson_on: Tensor, lesson: list[Tensor], source: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Each camera's outputs from its own pass, and the scalar conditions on which the graph skips a pass."""
    if not lesson_on.dim():
        return [torch.where(lesson_on, *pair) for pair in zip(lesson, source, strict=True)], [lesson_on]
    count, outputs = lesson_on.float().sum(), []
    some, every = count > 0, count >= len(lesson_on)
    for by_lesson, by_source in zip(lesson, source, strict=True):
        by_lesson = torch.where(some, by_lesson, torch.zeros_like(by_lesson))
        rows = lesson_on.reshape(-1, *[1] * (by_lesson.dim() - 1))
        outputs.append(torch.where(every, by_lesson, torch.where(rows, by_lesson, by_source)))
    return outputs, [every, some]


def write_adapting_graph(
    network: SegmentationNetwork,
    example: Tensor,
    path: Path,
    notes: dict[str, Any],
    options: GraphOptions,
    frames: Sequence[Tensor],
    settings: FrameSettings,
    calibration: Calibration | None = None,
) -> str:
    """As `write_onnx`. Without `frames`, some are generated.

    The graph takes inputs of the shape of `example`. With cameras, that and each frame is one camera's.
    """
    with probing(network.model), network.hook.attached():
        correction = calibration.correction if calibration else None
        frame = Frame(network, settings, correction)
        frame.survey(network.windows(example)[0])
        if frame.tracker is None:
            raise UserError(
                f"{type(network.model).__name__} has no BatchNorm in its early layers, so it adapts "
                "only if it is calibrated. Run `gold-seg calibrate`, and pass --calibration."
            )
        module = _Adapting(network, frame, calibration.lesson if calibration else {})
        state = torch.cat(list(frame.initial_state().values()))
        frames = frames or generated_frames(network, example)
        if cameras := options.cameras:
            # Each camera is at another place in the frames.
            frames = [torch.cat([frames[(at + k) % len(frames)] for k in range(cameras)]) for at in range(len(frames))]
            example, state = frames[0], state.repeat(cameras, 1)
        notes = notes | {"basis": "fixed"}
        if calibration and calibration.trained_on:
            notes["trained_on"] = record([*calibration.trained_on, *recorded(notes.get("trained_on"), "the model")])
        return write_onnx(module, {"input": example, "state": state}, OUTPUTS, path, notes, options, frames)
