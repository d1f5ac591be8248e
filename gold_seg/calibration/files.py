"""Files of a calibration, which belong to the weights that it was made for."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gold_seg.core.network import Network
from gold_seg.core.statistics.correction import Correction
from gold_seg.core.statistics.layers import NormLayer
from gold_seg.errors import UserError
from gold_seg.paths import ASSETS
from gold_seg.storage import load_tree, save_tree, tensor_digest

TENSORS = ("source", "share", "offset", "centre", "weights", "basis", "response")
#: The name that stands for the built-in street model's calibration.
BUILT_IN = {Path("built-in"): ASSETS / "street_calibration.safetensors"}


def save_calibration(path: Path, correction: Correction, weights: str, notes: dict[str, Any]) -> None:
    layers = [{"name": layer.name, "axis": layer.axis, "depth": layer.depth} for layer in correction.layers]
    save_tree(path, "calibration", {"weights": weights, "layers": layers, "tensors": tensors_of(correction), **notes})


def tensors_of(correction: Correction) -> dict[str, Tensor]:
    return {name: tensor for name in TENSORS if (tensor := getattr(correction, name)) is not None}


def calibration_digest(correction: Correction) -> str:
    return tensor_digest(torch.cat([tensor.flatten() for tensor in tensors_of(correction).values()]))


def load_calibration(path: Path, network: Network, weights: str) -> Correction:
    """`weights` is the hash of the model that is to use it."""
    content = load_tree(BUILT_IN.get(path, path), "calibration")
    if content["weights"] != weights:
        raise UserError(
            f"The calibration {path} comes from another model or checkpoint. "
            "Make one for this model with `gold-seg calibrate`."
        )
    tensors = {name: tensor.to(network.device) for name, tensor in content["tensors"].items()}
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise UserError(f"The calibration {path} is damaged: some of its values are not finite.")
    try:
        layers = [NormLayer(module=network.model.get_submodule(each["name"]), **each) for each in content["layers"]]
        return Correction(layers, **tensors)
    except (AttributeError, RuntimeError) as error:
        raise UserError(f"The calibration {path} is for the same weights in other layers: {error}") from error
