"""Files of a calibration, which belong to the weights that it was made for."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gold_seg.core.network import Network
from gold_seg.core.state import moved
from gold_seg.core.statistics.layers import NormLayer
from gold_seg.errors import UserError
from gold_seg.gated.correction import Correction
from gold_seg.methods.source_data import Calibration, MentorHead
from gold_seg.migrate.wrappers import unwrapped
from gold_seg.paths import ASSETS
from gold_seg.storage import load_tree, save_tree, tensor_digest

TENSORS = ("source", "share", "offset", "centre", "weights", "basis", "response")
FLAGS = ("shifted", "follows_shift")
SHIPPED = ASSETS / "street_calibration.safetensors"
#: The name that stands for the built-in street model's calibration.
BUILT_IN = {Path("built-in"): SHIPPED}


def save_calibration(path: Path, calibration: Calibration, weights: str, notes: dict[str, Any]) -> None:
    correction = calibration.correction
    layers = [
        {"name": layer.name, "axis": layer.axis, "depth": layer.depth}
        | ({"call": layer.call, "calls": layer.calls} if layer.calls > 1 else {})
        for layer in correction.layers
    ]
    content = {"weights": weights, "layers": layers, "tensors": _tensors_of(correction), **notes}
    content |= {name: True for name in FLAGS if getattr(correction, name)}
    if calibration.mentor:
        content["mentor"] = calibration.mentor._asdict()
        if Path(backbone := calibration.mentor.backbone).is_absolute():
            # A file that is shared must not tell where it was made.
            content["mentor"]["backbone"] = f"./{os.path.relpath(backbone, path.resolve().parent)}"
    if calibration.lesson:
        content["lesson"] = calibration.lesson
    save_tree(path, "calibration", content)


def calibration_digest(calibration: Calibration) -> str:
    return tensor_digest(torch.cat([tensor.flatten().float().cpu() for tensor in _learnt(calibration)]))


def load_calibration(path: Path, network: Network, weights: str, backbone: object = None) -> Calibration:
    """`weights` is the hash of the model that is to use it. `backbone` is the mentor's folder, if that has moved."""
    content = load_tree(BUILT_IN.get(path, path), "calibration")
    content = unwrapped(content, content["weights"], network.model, weights)
    if content["weights"] != weights:
        raise UserError(
            f"The calibration {path} comes from another model or checkpoint. "
            "Make one for this model with `gold-seg calibrate`."
        )
    model, device = network.model, network.device
    try:
        layers = [NormLayer(module=model.get_submodule(each["name"]), **each) for each in content["layers"]]
        # In each parameter's own type and memory layout, since it is to take that one's place.
        lesson = {
            name: torch.empty_like(model.get_parameter(name)).copy_(value)
            for name, value in content.get("lesson", {}).items()
        }
        tensors, flags = moved(content["tensors"], device), {name: name in content for name in FLAGS}
        correction = Correction(layers, **tensors, has_lesson=bool(lesson), **flags)  # type: ignore[arg-type]
    except (AttributeError, RuntimeError) as error:
        raise UserError(f"The calibration {path} is for the same weights in other layers: {error}") from error
    calibration = Calibration(correction, lesson=lesson, trained_on=content.get("trained_on", []))
    if head := content.get("mentor"):
        if backbone or head["backbone"].startswith("./"):
            head["backbone"] = str(backbone or (path.resolve().parent / head["backbone"]).resolve())
        calibration.mentor = MentorHead(**moved(head, device) | {"known": head["known"].to(device)})
    if not all(tensor.isfinite().all() for tensor in _learnt(calibration)):
        raise UserError(f"The calibration {path} is damaged: some of its values are not finite.")
    return calibration


def _tensors_of(correction: Correction) -> dict[str, Tensor]:
    return {name: tensor for name in TENSORS if (tensor := getattr(correction, name)) is not None}


def _learnt(calibration: Calibration) -> list[Tensor]:
    head = [each for each in calibration.mentor or () if isinstance(each, Tensor)]
    return [*_tensors_of(calibration.correction).values(), *head, *calibration.lesson.values()]
