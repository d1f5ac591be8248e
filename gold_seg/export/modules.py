"""Export from Python."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from gold_seg.calibration.files import load_calibration
from gold_seg.core.pixels import Pixels
from gold_seg.core.statistics.settings import TrackerSettings
from gold_seg.errors import UserError
from gold_seg.export.adapting_graph import write_adapting_graph
from gold_seg.models.files.checkpoints import weights_digest
from gold_seg.models.segmentation.networks import as_network
from gold_seg.settings import build_settings
from gold_seg.storage import replacing


def export_onnx(
    model: nn.Module,
    example: Tensor,
    path: str | os.PathLike[str],
    *,
    calibration: str | os.PathLike[str] | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    **settings: Any,
) -> None:
    """Write a graph that goes on adapting, for any segmentor that `adapt` takes, and with the same keywords.

    `example` is an input (N, channels, H, W) as the model takes it, and fixes the graph's shape.
    """
    if not isinstance(example, Tensor) or example.dim() != 4:
        raise UserError("The example must be a tensor (N, channels, H, W), as the model takes it.")
    network = as_network(model, pixels=Pixels.given(mean, std), example=example)
    chosen = build_settings(TrackerSettings, settings, "method")
    loaded = load_calibration(Path(calibration), network, weights_digest(network.model)) if calibration else None
    with replacing(Path(path)) as partial:
        write_adapting_graph(network, example, partial, {}, chosen, loaded)
