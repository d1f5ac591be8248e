"""An ONNX file as a contender, between the model's own resizing of the frames and of the logits."""

import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.comparison.contenders import Contender, file_digest, require_same_classes
from gold_seg.comparison.trained_on import recorded
from gold_seg.core.pixels import Pixels
from gold_seg.errors import UserError, blamed_on, cause_of
from gold_seg.models.predictors.segmentation import SegmentationPredictor
from gold_seg.models.segmentation.base import as_logits
from gold_seg.models.segmentation.outputs import all_maps
from gold_seg.models.segmentation.tracing import DEEPER
from gold_seg.streams.base import Sample

logger = logging.getLogger(__name__)
TYPES = {"float": torch.float, "float16": torch.half, "double": torch.double, "uint8": torch.uint8}
_IMAGENET = (0.485, 0.456, 0.406)
#: The usual scales of a graph's input, as the mean and the deviation of colours in [0, 1].
SCALES = {
    "0 to 255": ((0,), (1 / 255,)),
    "0 to 1": ((0,), (1,)),
    "-1 to 1": ((0.5,), (0.5,)),
    "ImageNet's scale": (_IMAGENET, (0.229, 0.224, 0.225)),
    "0 to 255 less ImageNet's mean": (_IMAGENET, (1 / 255,)),
}
#: Of Cohen's kappa with the model: above the first no other feeding is tried, and under the second a graph is misfed.
SAME, MISFED = 0.98, 0.3
#: Another feeding replaces the model's own if it leaves at most this share of the disagreement. The best of many can
#: agree by chance, so it must also reach this kappa.
CLEARLY, CONVINCING = 0.7, 0.7
STATING = 'To state its input, give its metadata `mean` and `std` for colours in [0, 1], and `order` as "rgb" or "bgr".'


def graph_contender(path: Path, predictor: SegmentationPredictor, samples: Sequence[Sample]) -> Contender:
    """On the `samples`, a graph that doesn't state its input shows how it is to be fed."""
    graph = Graph(path, predictor)
    if graph.pixels is None:
        with blamed_on(f"{path} fails on the frames"):
            graph.find_feeding(samples)
    trained_on = recorded(graph.notes.get("trained_on"), path)
    return Contender(path.name, file_digest(path), graph.predict, graph.reset if graph.start else None, "", trained_on)


class Graph:
    def __init__(self, path: Path, predictor: SegmentationPredictor) -> None:
        try:
            import onnxruntime
        except ImportError as error:
            raise UserError(f"{path} needs the extra: run `pip install '.[onnx]'` in the checkout.") from error
        self.path, self.predictor, self.network = path, predictor, predictor.network
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        try:
            self.session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        except Exception as error:  # its errors share no base class
            raise UserError(f"ONNX Runtime can't load {path}: {cause_of(error)}") from error
        self.input, *others = self.session.get_inputs()
        kind, shape = self.input.type.removeprefix("tensor(").removesuffix(")"), self.input.shape
        if len(shape) not in (3, 4) or kind not in TYPES or [each.name for each in others] not in ([], ["state"]):
            raise UserError(f"{path} must take images as floats or uint8, and nothing else but a `state`.")
        self.dtype, self.channels_last = TYPES[kind], shape[-1] in (1, 3, 4) and shape[-3] not in (1, 3, 4)
        *rows, first, second, third = (each if isinstance(each, int) and each > 0 else None for each in shape)
        channels, *self.size = (third, first, second) if self.channels_last else (first, second, third)
        self.rows, self.channels = [each or 1 for each in rows], channels or self.network.pixels.channels
        self.start = {"state": np.zeros(others[0].shape, np.float32)} if others else {}
        self.states: dict[str, dict[str, np.ndarray]] = {}
        self.outputs, self.output = [each.name for each in self.session.get_outputs()], ""
        self.notes: dict[str, Any] = {}
        for key, text in self.session.get_modelmeta().custom_metadata_map.items():
            self.notes[key] = text
            with suppress(ValueError):
                self.notes[key] = json.loads(text)
        #: Whether it gives the classes of a class map, and not the model's own.
        self.merged = predictor.class_map is not None and self.notes.get("classes") == predictor.classes
        if isinstance(self.notes.get("classes"), list) and not self.merged:
            require_same_classes(predictor.model_classes, list(map(str, self.notes["classes"])), path)
        self.classes = len(predictor.classes if self.merged else predictor.model_classes)
        self.pixels = self._stated_pixels()

    def reset(self, camera: str) -> None:
        self.states.pop(camera, None)

    def predict(self, sample: Sample) -> np.ndarray:
        frames, camera = self.predictor.frames_of([sample]), sample.camera or ""
        ids = self.predictor.predict_with(frames, lambda images: self._logits(images, camera), self.merged)
        return ids[0].cpu().numpy()

    def find_feeding(self, samples: Sequence[Sample]) -> None:
        """The model's own, unless the graph clearly agrees more with the model on another of the usual scales."""
        wanted = np.concatenate([self.predictor(self.predictor.frames_of([each])).ids[0].ravel() for each in samples])

        def agreement(pixels: Pixels) -> float:
            self.pixels = pixels
            found = np.concatenate([self.predict(each).ravel() for each in samples])
            self.states.clear()
            return _kappa(wanted, found)

        feedings = {
            f"{'BGR' if bgr else 'RGB'} on {name}": Pixels(
                mean[::-1] if bgr else mean, std[::-1] if bgr else std, self.channels, bgr
            )
            for name, (mean, std) in list(SCALES.items())[: 1 if self.dtype == torch.uint8 else None]
            for bgr in (False, True)
        }
        if self.dtype != torch.uint8 and self.channels == self.network.pixels.channels:
            feedings = {"the model's own input": self.network.pixels} | feedings
        usual = chosen = next(iter(feedings))
        scores = {usual: agreement(feedings[usual].to(self.network.device))}
        if scores[usual] < SAME:
            scores |= {
                name: agreement(each.to(self.network.device)) for name, each in feedings.items() if name != usual
            }
            best = max(scores, key=scores.__getitem__)
            chosen = best if 1 - scores[best] < CLEARLY * (1 - scores[usual]) else usual
        if scores[chosen] < (MISFED if chosen == usual else CONVINCING):
            raise UserError(
                f"{self.path} agrees with the model on no usual scale of input (kappa {scores[chosen]:.2f}), "
                f"so it seems to be misfed, or to have other classes. {STATING}"
            )
        self.pixels = feedings[chosen]
        if chosen != usual or scores[chosen] < 0.9:
            said = (
                "%s doesn't state the scale of its input. It gets %s, and then agrees with the model (kappa %.2f). %s"
            )
            logger.warning(said, self.path, chosen, scores[chosen], STATING)

    def _stated_pixels(self) -> Pixels | None:
        if not {"mean", "std", "order"} <= self.notes.keys():
            return None
        if all(self.notes[key] == value for key, value in self.network.pixels.description().items()):
            return self.network.pixels
        try:
            pixels = Pixels(self.notes["mean"], self.notes["std"], self.channels, self.notes["order"] == "bgr")
        except (TypeError, ValueError, RuntimeError) as error:
            raise UserError(f"The metadata of {self.path} must have lists of numbers as `mean` and `std`.") from error
        return pixels.to(self.network.device)

    def _logits(self, images: Tensor, camera: str) -> Tensor:
        assert self.pixels
        given = (
            images if self.pixels is self.network.pixels else self.pixels.from_pixels(self.network.to_pixels(images))
        )
        size = [fixed or own for fixed, own in zip(self.size, images.shape[2:], strict=True)]
        given = given if list(given.shape[2:]) == size else F.interpolate(given, size, mode="bilinear")
        given = given.round().clamp(0, 255) if self.dtype == torch.uint8 else given
        image = (given[0].permute(1, 2, 0) if self.channels_last else given[0]).to("cpu", self.dtype)
        # A graph of several cameras gets the frame in each row.
        feeds = {self.input.name: image.expand(*self.rows, -1, -1, -1).contiguous().numpy()}
        outputs = dict(
            zip(self.outputs, self.session.run(None, feeds | self.states.get(camera, self.start)), strict=True)
        )
        self.states[camera] = {"state": outputs.pop(self.outputs[1])} if self.start else {}
        self.output = self.output or self._main_output(outputs)
        logits = self._as_logits(outputs[self.output])
        assert logits is not None
        return logits.to(images.device)

    def _as_logits(self, output: Any) -> Tensor | None:
        """(1, C, h, w), from logits, probabilities or class ids, with the channels first or last."""
        if not isinstance(output, np.ndarray):
            return None
        maps = torch.from_numpy(output.astype(np.float32, copy=False))
        maps = maps if self.rows or len(maps) == 1 else maps[None]
        maps = (maps[:, None] if maps.dim() == 3 else maps)[:1]
        if maps.dim() != 4:
            return None
        fits = self.classes, 1
        maps = maps.permute(0, 3, 1, 2) if maps.shape[1] not in fits and maps.shape[3] in fits else maps
        if maps.shape[1] not in fits or min(maps.shape[2:]) < 2:
            return None
        low, high = maps.aminmax()
        if maps.shape[1] > 1:
            probabilities = low >= 0 and high <= 1 and (maps.sum(1) - 1).abs().max() < 0.02
            return as_logits(maps) if probabilities else maps
        if low >= 0 and high < self.classes and (maps == maps.round()).all():
            ids = maps.new_zeros(1, self.classes, *maps.shape[2:]).scatter_(1, maps.long(), 30.0)
            return self.network.classifier.one_sided(ids)
        if self.classes > 2:
            return None
        return as_logits(maps) if low >= 0 and high <= 1 else maps

    def _main_output(self, outputs: Mapping[str, Any]) -> str:
        """As for a module: one with a usual name, or else the first, unless another rests on more weights."""
        maps = {name: logits for name, each in outputs.items() if (logits := self._as_logits(each)) is not None}
        if not maps:
            shapes = " and ".join(str(np.shape(each)) for each in outputs.values())
            raise UserError(f"{self.path} gives {shapes}, and neither logits nor ids of the {self.classes} classes.")
        # A single channel beside full logits is a boundary or the like.
        most = max(each.shape[1] for each in maps.values())
        names = [path[0] for path in all_maps({name: each for name, each in maps.items() if each.shape[1] == most})]
        chosen = names[0]
        if names[1:]:
            weights = _weights_behind(self.path, names)
            for name in names:
                chosen = name if weights[name] > DEEPER * weights[chosen] else chosen
            said = "The graph %s has several maps. '%s' is taken for the logits. To choose, name that output 'logits'."
            logger.warning(said, self.path, chosen)
        return chosen


def _kappa(one: np.ndarray, other: np.ndarray) -> float:
    """The share of equal ids beyond what chance gives. Where nearly all are one class, chance counts as 0.9."""
    count = int(max(one.max(), other.max())) + 1
    shares = [np.bincount(each, minlength=count) / len(each) for each in (one, other)]
    chance = min(float(shares[0] @ shares[1]), 0.9)
    return float(((one == other).mean() - chance) / (1 - chance))


def _weights_behind(path: Path, outputs: Sequence[str]) -> dict[str, int]:
    import onnx

    graph = onnx.load(path, load_external_data=False).graph
    sizes = {each.name: int(np.prod(each.dims)) for each in graph.initializer}
    makers, found = {name: node for node in graph.node for name in node.output}, {}
    for output in outputs:
        seen, waiting = set(), [output]
        while waiting:
            if (name := waiting.pop()) not in seen:
                seen.add(name)
                waiting += makers[name].input if name in makers else []
        found[output] = sum(sizes.get(name, 0) for name in seen)
    return found
