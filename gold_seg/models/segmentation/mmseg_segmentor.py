"""The decode-head hook: how any mmseg segmentor shows its features, and how a method takes over its inference."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gold_seg.core.classifier import LAYERS, Adapter, Classifier, NoClassifier, pixel_classifier
from gold_seg.core.network import Output, overridden
from gold_seg.core.pixels import Pixels
from gold_seg.errors import UserError, out_of_memory
from gold_seg.models.segmentation.base import (
    PROBE_SIDES,
    Adapting,
    SegmentationNetwork,
    Turns,
    as_logits,
    probe_image,
    probing,
)
from gold_seg.models.segmentation.mmseg_pixels import mmseg_pixels
from gold_seg.models.wrappers import watching_autograd

logger = logging.getLogger(__name__)


class Segmentor(SegmentationNetwork):
    """The features are whatever enters the last decode head's `conv_seg`, if its output is the head's.

    Other heads, such as those that predict masks or refine points, show their per-pixel class scores alone.
    """

    model: Any
    head: Any

    def __init__(self, model: Any, pixels: Pixels | None = None) -> None:
        heads = getattr(model, "decode_head", None)
        if heads is None or not hasattr(model, "encode_decode"):
            raise UserError(f"{type(model).__name__} can't be adapted: it is not an mmseg encoder-decoder.")
        self.model, self.head = model, heads[-1] if isinstance(heads, nn.ModuleList) else heads
        config = model.test_cfg or {}
        if config.get("mode") == "slide" and not (config.get("crop_size") and config.get("stride")):
            raise UserError("In sliding-window mode, model.test_cfg needs a crop_size and a stride.")
        pixels = pixels or mmseg_pixels(model, (getattr(model, "cfg", None) or {}).get("test_pipeline"))
        #: Whether the head's last act is to resize its logits in `predict_by_feat`, which the network then leaves out.
        self.resizes = True
        #: Whether the head returns sums of probabilities, whose logarithms are the network's logits.
        self.returns_scores = False
        super().__init__(model, self._find_classifier(pixels.channels), pixels)

    def run(self, images: Tensor) -> Tensor:
        if self.classifier.found:
            result = self.model._forward(images.clone())  # a backbone may change its input
            # Heads with side outputs put their logits first.
            return result[0] if isinstance(result, tuple | list) else result
        if self.resizes:
            with overridden(self.head, "predict_by_feat", lambda logits, *_, **__: logits):
                return self._encode_decode(images)
        result = self._encode_decode(images)
        return as_logits(result) if self.returns_scores else result

    def at_size(self, logits: Tensor, size: Sequence[int]) -> Tensor:
        return self._finish(logits, _metas(len(logits), size))

    def windows(self, images: Tensor) -> list[Tensor]:
        windows: list[Tensor] = []

        def collect(window: Tensor, _: object) -> Tensor:
            windows.append(window)
            return window[:, :1]

        with overridden(self.model, "encode_decode", collect), overridden(self.model, "out_channels", 1):
            type(self.model).inference(self.model, images, _metas(len(images), images.shape[2:]))
        return windows

    def in_one_pass(self, images: Tensor, adapter: Adapter | None = None) -> tuple[Tensor, Output]:
        output = self(torch.cat(self.windows(images)), adapter)
        logits = iter(output.logits.split(len(images)))
        return self._own_inference(lambda _: next(logits), images, _metas(len(images), images.shape[2:])), output

    def _calls(self, method: Adapting, turns: Turns) -> dict[str, Callable[..., Any]]:
        own = self.model.forward
        said: list[str] = []

        def forward(inputs: Any, data_samples: Any = None, mode: str = "tensor", **keywords: Any) -> Any:
            if mode != "predict" and not said:
                said.append(mode)
                logger.warning("A call in mode '%s' does not adapt. Use mode='predict', or encode_decode.", mode)
            return own(inputs, data_samples, mode=mode, **keywords)

        def encode_decode(inputs: Tensor, batch_img_metas: list[Any]) -> Tensor:
            return torch.cat(
                [self._decoded(step, inputs[rows], batch_img_metas) for rows, step in turns(len(inputs), False)]
            )

        return {"inference": partial(self._infer, method, turns), "encode_decode": encode_decode, "forward": forward}

    def _encode_decode(self, images: Tensor) -> Tensor:
        # By class, because the instance's is overridden during inference.
        return type(self.model).encode_decode(self.model, images.clone(), _metas(len(images), images.shape[2:]))

    def _find_classifier(self, channels: int) -> Classifier:
        layer = getattr(self.head, "conv_seg", None)
        has_layer = isinstance(layer, nn.Module) and any(isinstance(each, LAYERS) for each in layer.modules())
        for side in PROBE_SIDES:
            try:
                with probing(self.model), watching_autograd(self.model) as differentiable:
                    has_layer = self._probe(layer if has_layer else None, probe_image(self.model, channels, [side] * 2))
                self.differentiable = differentiable()
                break
            except Exception as error:  # the size, as a rule. Otherwise the first frame shows the cause.
                if out_of_memory(error):
                    raise
                self.needs_full_size = True
        if layer is not None and has_layer:
            return pixel_classifier(layer)
        return NoClassifier(self.model.out_channels, self.device)

    def _probe(self, layer: nn.Module | None, images: Tensor) -> bool:
        """See how the head ends. Returns whether `layer` gives its logits."""
        outputs: list[Tensor] = []
        resized: list[tuple[Any, Tensor]] = []

        def resize(logits: Any, *arguments: Any, **keywords: Any) -> Tensor:
            resized.append((logits, type(self.head).predict_by_feat(self.head, logits, *arguments, **keywords)))
            return resized[-1][1]

        def classify(features: Tensor) -> Tensor:
            assert layer is not None
            outputs.append(type(layer).forward(layer, features))
            return outputs[-1].clone()

        with overridden(self.head, "predict_by_feat", resize), overridden(layer or nn.Identity(), "forward", classify):
            result = self._encode_decode(images)
        self.resizes = len(resized) == 1 and isinstance(resized[0][0], Tensor) and resized[0][1] is result
        self.returns_scores = not self.resizes and result.shape[1] > 1 and bool(result.min() >= 0)
        return self.resizes and bool(outputs) and torch.equal(outputs[-1].nan_to_num(), resized[0][0].nan_to_num())

    def _finish(self, logits: Tensor, metas: list[Any]) -> Tensor:
        logits = self.classifier.one_sided(logits)
        if self.resizes:
            return self.head.predict_by_feat(logits, metas)
        size = tuple(metas[0]["img_shape"])
        if tuple(logits.shape[2:]) != size:
            logits = F.interpolate(logits, size, mode="bilinear")
        return logits.exp() if self.returns_scores else logits

    def _infer(self, method: Adapting, turns: Turns, images: Tensor, metas: list[dict[str, Any]]) -> Tensor:
        config, size, found = self.model.test_cfg, images.shape[2:], []
        windowed = config.get("mode") == "slide" and any(
            side > crop for side, crop in zip(size, config.crop_size, strict=True)
        )
        for rows, step in turns(len(images), windowed):
            infer = partial(self._in_windows, method) if windowed else partial(self._own_inference, step)
            # mmseg goes by the first image's entry alone, for all of a batch.
            found.append(infer(images[rows], metas))
        return torch.cat(found) if found[1:] else found[0]

    def _in_windows(self, method: Adapting, images: Tensor, metas: list[dict[str, Any]]) -> Tensor:
        windows: list[Tensor] = []

        def predict(window: Tensor) -> Tensor:
            windows.append(window)
            return method.predict(window)

        # Every window is predicted before the frame's one update, and the windows take turns to give it.
        with method.on_windows(partial(self.windows, images)):
            logits = self._own_inference(predict, images, metas)
            if not method.episodic:
                method.step(windows[method.steps % len(windows)])
        return logits

    def _own_inference(self, logits_of: Callable[[Tensor], Tensor], images: Tensor, metas: list[Any]) -> Tensor:
        with overridden(self.model, "encode_decode", partial(self._decoded, logits_of)):
            return type(self.model).inference(self.model, images, metas)

    def _decoded(self, logits_of: Callable[[Tensor], Tensor], window: Tensor, metas: list[Any]) -> Tensor:
        self.frame_size = window.shape[2:]
        own_metas = metas if self.resizes else _metas(len(window), window.shape[2:])
        return self._finish(logits_of(window), own_metas).to(window.dtype)


def _metas(count: int, size: Sequence[int]) -> list[dict[str, Any]]:
    shape = torch.Size(size)
    return [{"ori_shape": shape, "img_shape": shape} for _ in range(count)]
