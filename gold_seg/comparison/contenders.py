"""The two sides of a comparison: anything that turns a frame into class ids."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.network import overridden
from gold_seg.core.pixels import Pixels
from gold_seg.errors import UserError, cause_of
from gold_seg.methods.cameras import Cameras
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.models.segmentation.mmseg_segmentor import Segmentor
from gold_seg.streams.base import Sample


@dataclass(frozen=True)
class Contender:
    """One that adapts has a `reset`, which starts a camera's state anew. `predict` never sees a label."""

    name: str
    sha256: str
    predict: Callable[[Sample], np.ndarray]
    reset: Callable[[str], None] | None = None
    #: A sentence, if the model is fed on a wrong scale, so that a gain over it means nothing.
    misfed: str = ""

    @classmethod
    def of(cls, predictor: Predictor, name: str, cameras: Cameras | None = None, setup: Any = None) -> "Contender":
        """`cameras` hold the predictor's method, if it has one. `setup` is what else decides its output, as JSON."""

        def predict(sample: Sample) -> np.ndarray:
            with cameras.selected(sample.camera or "") if cameras else nullcontext():
                return predictor(predictor.frames_of([sample])).ids[0]

        def reset(camera: str) -> None:
            assert cameras is not None
            with cameras.selected(camera):
                cameras.reset()

        weights = predictor.description["weights_sha256"]
        sha256, misfed = digest([weights, setup]) if setup else weights, predictor.description.get("misfed", "")
        return cls(name, sha256, predict, reset if cameras else None, misfed)

    @classmethod
    def of_graph(cls, path: Path, predictor: Predictor) -> "Contender":
        """An ONNX file, between the `predictor`'s own preprocessing and its resizing of the logits."""
        graph = _Graph(path, predictor)
        return cls(path.name, file_digest(path), graph.predict, graph.reset if graph.start else None)


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_unnamed(classes: Sequence[str]) -> bool:
    return list(classes) == [f"class {each}" for each in range(len(classes))]


def require_same_classes(own: list[str], other: list[str], name: object) -> None:
    if len(own) != len(other):
        raise UserError(f"{name} has {len(other)} classes and the model {len(own)}, so they can't be compared.")
    for at, (one, another) in enumerate(zip(own, other, strict=True)):
        if one.casefold() != another.casefold() and not is_unnamed(own) and not is_unnamed(other):
            raise UserError(f"{name} has other classes than the model: its class {at} is '{another}', not '{one}'.")


class _Graph:
    def __init__(self, path: Path, predictor: Predictor) -> None:
        try:
            import onnxruntime
        except ImportError as error:
            raise UserError(f"{path} needs the extra: run `pip install '.[onnx]'` in the checkout.") from error
        assert isinstance(predictor.network, SegmentationNetwork)
        self.path, self.predictor, self.network = path, predictor, predictor.network
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        try:
            self.session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        except Exception as error:  # its errors share no base class
            raise UserError(f"ONNX Runtime can't load {path}: {cause_of(error)}") from error
        self.input, *others = self.session.get_inputs()
        if len(self.input.shape) != 4 or [each.name for each in others] not in ([], ["state"]):
            raise UserError(f"{path} must take images (N, channels, H, W), and nothing else but a `state`.")
        self.start = {"state": np.zeros(others[0].shape, np.float32)} if others else {}
        self.states: dict[str, dict[str, np.ndarray]] = {}
        notes, self.pixels = self._notes(), None
        require_same_classes(predictor.classes, notes.get("classes", predictor.classes), path)
        own = self.network.pixels.description()
        if own.keys() <= notes.keys() and any(notes[key] != own[key] for key in own):
            channels = self.input.shape[1] if isinstance(self.input.shape[1], int) else 3
            self.pixels = Pixels(notes["mean"], notes["std"], channels, notes["order"] == "bgr").to(self.network.device)

    def reset(self, camera: str) -> None:
        self.states.pop(camera, None)

    @torch.no_grad()
    def predict(self, sample: Sample) -> np.ndarray:
        frames, camera = self.predictor.frames_of([sample]), sample.camera or ""
        if isinstance(self.network, Segmentor):
            # mmseg then takes its padding off, as it does for its own logits.
            with overridden(self.network.model, "inference", lambda images, _: self._logits(images, camera, True)):
                return self.predictor(frames).ids[0]
        logits = self.network.classifier.two_sided(self._logits(self.predictor.prepare(frames), camera, False))
        logits = self.network.classifier.two_sided(self.network.at_size(logits, sample.image.shape[:2]))
        return logits.max(1).indices[0].to(torch.uint8 if logits.shape[1] <= 256 else torch.int32).cpu().numpy()

    def _notes(self) -> dict[str, Any]:
        """Those of `gold-seg export`. Another exporter's graph is given the model's own input."""
        try:
            notes = {key: json.loads(text) for key, text in self.session.get_modelmeta().custom_metadata_map.items()}
        except ValueError:
            return {}
        return notes if "precision" in notes else {}

    def _logits(self, images: Tensor, camera: str, at_input_size: bool) -> Tensor:
        shape = [
            fixed if isinstance(fixed, int) else own for fixed, own in zip(self.input.shape, images.shape, strict=True)
        ]
        given = self.pixels.from_pixels(self.network.to_pixels(images)) if self.pixels else images
        if list(given.shape[2:]) != shape[2:]:
            given = F.interpolate(given, shape[2:], mode="bilinear")
        # A graph of several cameras gets the frame in each row.
        rows = given.expand(shape[0], -1, -1, -1).to("cpu", torch.half if "16" in self.input.type else torch.float)
        feeds = {self.input.name: rows.contiguous().numpy()} | self.states.get(camera, self.start)
        outputs = self.session.run(None, feeds)
        self.states[camera] = {"state": outputs[1]} if self.start else {}
        classes = len(self.predictor.classes)
        if outputs[0].ndim != 4 or max(outputs[0].shape[1], 2) != classes:
            raise UserError(
                f"{self.path} gives {outputs[0].shape}, and not logits (N, {classes}, H, W) of the classes."
            )
        logits = torch.from_numpy(outputs[0][:1]).to(images.device, torch.float)
        resized = at_input_size and logits.shape[2:] != images.shape[2:]
        return F.interpolate(logits, images.shape[2:], mode="bilinear") if resized else logits
