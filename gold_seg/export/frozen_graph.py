"""A model as an ONNX graph that no longer adapts."""

import json
import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gold_seg.core.network import Network
from gold_seg.errors import UserError
from gold_seg.models.segmentation.mmseg_segmentor import Segmentor
from gold_seg.storage import FORMAT


class _Logits(nn.Module):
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


def write_frozen_graph(network: Network, example: Tensor, path: Path, notes: dict[str, Any]) -> None:
    """`notes` go into the file's metadata, as JSON."""
    try:
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise UserError("ONNX export needs the extra: run `pip install '.[onnx]'` in the checkout.") from error
    segmentation = network.task == "segmentation"
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                _Logits(network).eval(),
                (example,),
                input_names=["input"],
                output_names=["logits"],
                dynamic_shapes=None if segmentation else ({0: torch.export.Dim.DYNAMIC},),
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise UserError(f"torch can't turn this model into ONNX: {cause} Export it as .pth instead.") from error
    assert program is not None
    notes = {"format": FORMAT} | notes
    program.model.metadata_props.update({key: json.dumps(value, default=str) for key, value in notes.items()})
    program.save(path, external_data=False)
