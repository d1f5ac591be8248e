"""Export from Python."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gold_seg.calibration.files import load_calibration
from gold_seg.core.pixels import GuessedPixels, Pixels
from gold_seg.errors import UserError
from gold_seg.export.adapting_graph import write_adapting_graph
from gold_seg.export.options import MOST_FRAMES, USUAL_OPSET, GraphOptions
from gold_seg.gated.frame import FrameSettings
from gold_seg.models.files.checkpoints import weights_digest
from gold_seg.models.files.origin import origin_of
from gold_seg.models.segmentation.class_names import names_and_palette
from gold_seg.models.segmentation.networks import as_network
from gold_seg.models.wrappers import copied, unwrapped
from gold_seg.settings import build_settings
from gold_seg.storage import replacing, require_new

logger = logging.getLogger(__name__)


def export_onnx(
    model: nn.Module,
    example: Tensor,
    path: str | os.PathLike[str],
    *,
    calibration: str | os.PathLike[str] | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    precision: str = "fp32",
    opset: int = USUAL_OPSET,
    input: Sequence[Tensor] = (),
    cameras: int | None = None,
    **settings: Any,
) -> None:
    """Write a graph that goes on adapting, for any segmentor that `adapt` takes, and with the same keywords.

    `example` is an input (N, channels, H, W) as the model takes it, and fixes the graph's shape. `input` holds more of
    them, from which int8 takes its ranges. With `cameras`, row i of the batch is camera i, with a state of its own.
    It prints one line on how the graph compares with PyTorch.
    """
    if not isinstance(example, Tensor) or example.dim() != 4:
        raise UserError("The example must be a tensor (N, channels, H, W), as the model takes it.")
    options, chosen = GraphOptions(precision, opset, cameras), build_settings(FrameSettings, settings, "method")
    if cameras and len(example) not in (1, cameras):
        raise UserError(f"The example has {len(example)} images. Give one, or one for each of the {cameras} cameras.")
    example = example[:1] if cameras else example
    frames = _frames(input, example)
    options.require_frames(bool(frames))
    require_new(Path(path), [calibration])
    example = example.detach().to("cpu", torch.float)
    network = as_network(_in_float32(model), pixels=Pixels.given(mean, std), example=example)
    loaded = load_calibration(Path(calibration), network, weights_digest(unwrapped(model))) if calibration else None
    if isinstance(network.pixels, GuessedPixels):
        network.to_pixels(example)
        logger.warning("The graph's metadata has a mean and std that are guessed from the example. Pass the true ones.")
    offers = [{"classes": getattr(network.model, "classes", None)}, getattr(network.model, "dataset_meta", None)]
    notes = names_and_palette(offers, network.classifier.classes) | network.pixels.description()
    if (trained_on := origin_of(network.model).trained_on) is not None:
        notes["trained_on"] = trained_on
    with replacing(Path(path)) as partial:
        comparison = write_adapting_graph(network, example, partial, notes, options, frames, chosen, loaded)
    print(comparison)


def _frames(given: Sequence[Tensor], example: Tensor) -> list[Tensor]:
    """A larger batch counts as several frames."""
    frames: list[Tensor] = []
    for batch in [given] if isinstance(given, Tensor) and given.dim() == 4 else given:
        frames += batch.split(len(example)) if isinstance(batch, Tensor) else [batch]
    if not all(isinstance(frame, Tensor) and frame.shape == example.shape for frame in frames):
        raise UserError(f"input must hold tensors of the example's shape, {tuple(example.shape)}.")
    return [frame.detach().to("cpu", torch.float) for frame in frames[:: len(frames) // (MOST_FRAMES + 1) + 1]]


def _in_float32(model: nn.Module) -> nn.Module:
    """The model, or a copy if its weights have another type or device."""
    weights = model.parameters() if isinstance(model, nn.Module) else ()
    if all(each.is_cpu and (each.dtype == torch.float or not each.is_floating_point()) for each in weights):
        return model
    return copied(unwrapped(model)).to("cpu", torch.float)
