"""A model as an ONNX graph that no longer adapts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gold_seg.core.network import Network
from gold_seg.export.comparison import generated_frames
from gold_seg.export.onnx_file import write_onnx
from gold_seg.export.options import GraphOptions
from gold_seg.models.segmentation.mmseg_segmentor import Segmentor


class Logits(nn.Module):
    """The logits of preprocessed frames. An mmseg model gives them in its own whole or sliding-window mode."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network
        self.model: Any = network.model

    def forward(self, images: Tensor) -> Tensor:
        if not isinstance(self.network, Segmentor):
            return self.network.run(images)
        size = images.shape[2:]
        return self.model.inference(images, [{"ori_shape": size, "img_shape": size}])


def write_frozen_graph(
    network: Network,
    example: Tensor,
    path: Path,
    notes: dict[str, Any],
    options: GraphOptions,
    frames: Sequence[Tensor],
) -> str:
    """As `write_onnx`. Without `frames`, some are generated."""
    any_batch = None if network.task == "segmentation" else ({0: torch.export.Dim.DYNAMIC},)
    frames = frames or generated_frames(network, example)
    return write_onnx(Logits(network), {"input": example}, ["logits"], path, notes, options, frames, any_batch)
