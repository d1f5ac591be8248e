"""The decode-head hook: how any mmseg segmentor shows its features, and how a method takes over its inference."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from gold_seg.core.classifier import Classifier
from gold_seg.core.network import Network, overridden
from gold_seg.errors import UserError


class Adapting(Protocol):
    steps: int

    @property
    def episodic(self) -> bool: ...

    def step(self, images: Tensor) -> Tensor: ...

    def predict(self, images: Tensor) -> Tensor: ...


class Segmentor(Network):
    """The features are whatever enters the last decode head's `conv_seg`."""

    task = "segmentation"
    model: Any
    head: Any

    def __init__(self, model: Any) -> None:
        heads = getattr(model, "decode_head", None)
        if heads is None or not hasattr(model, "encode_decode"):
            raise UserError(f"{type(model).__name__} can't be adapted: it is not an mmseg encoder-decoder.")
        self.head = heads[-1] if isinstance(heads, torch.nn.ModuleList) else heads
        classifier = getattr(self.head, "conv_seg", None)
        if classifier is None:
            raise UserError(
                f"The decode head {type(self.head).__name__} can't be adapted: it has no per-pixel classifier "
                "(conv_seg). Heads that predict masks or points, such as MaskFormer, Mask2Former, SAN, Segmenter, "
                "K-Net and PointRend, are not supported."
            )
        config = model.test_cfg or {}
        if config.get("mode") == "slide" and not (config.get("crop_size") and config.get("stride")):
            raise UserError("In sliding-window mode, model.test_cfg needs a crop_size and a stride.")
        convolutions = [module for module in classifier.modules() if isinstance(module, torch.nn.Conv2d)]
        width = convolutions[0].in_channels if convolutions else self.head.channels
        super().__init__(model, Classifier(classifier, self.head.out_channels, width))

    def run(self, images: Tensor) -> Tensor:
        result = self.model._forward(images)
        # Heads with side outputs put their logits first.
        return result[0] if isinstance(result, tuple | list) else result

    def to_pixels(self, images: Tensor) -> Tensor:
        mean, std, is_rgb = self._preprocessing()
        pixels = (images * std + mean) / 255
        return pixels if is_rgb else pixels.flip(1)

    def from_pixels(self, pixels: Tensor) -> Tensor:
        mean, std, is_rgb = self._preprocessing()
        return ((pixels if is_rgb else pixels.flip(1)) * 255 - mean) / std

    def _preprocessing(self) -> tuple[Tensor | float, Tensor | float, bool]:
        preprocessor = self.model.data_preprocessor
        swaps = any(getattr(preprocessor, name, False) for name in ("channel_conversion", "_channel_conversion"))
        return getattr(preprocessor, "mean", 0.0), getattr(preprocessor, "std", 1.0), swaps

    def attach(self, method: Adapting) -> None:
        """From now on the model's own inference predicts with `method`, then adapts, once per call."""
        self.require_detached()
        vars(self.model)["inference"] = partial(self._infer, method)

    def require_detached(self) -> None:
        if "inference" in vars(self.model):
            raise UserError("This model is already being adapted. Call remove() on that adaptation first.")

    def detach(self) -> None:
        vars(self.model).pop("inference", None)

    def _infer(self, method: Adapting, images: Tensor, metas: list[dict[str, Any]]) -> Tensor:
        config = self.model.test_cfg
        size = images.shape[2:]
        if config.get("mode") != "slide" or all(
            side <= crop for side, crop in zip(size, config.crop_size, strict=True)
        ):
            return self._own_inference(method.step, images, metas)
        windows: list[Tensor] = []

        def predict(window: Tensor) -> Tensor:
            windows.append(window)
            return method.predict(window)

        # Every window is predicted before the frame's one update, and the windows take turns to give it.
        logits = self._own_inference(predict, images, metas)
        if not method.episodic:
            method.step(windows[method.steps % len(windows)])
        return logits

    def _own_inference(self, logits_of: Callable[[Tensor], Tensor], images: Tensor, metas: list[Any]) -> Tensor:
        def encode_decode(window: Tensor, window_metas: list[Any]) -> Tensor:
            logits = logits_of(window)
            if self.classifier.binary:
                logits = logits[:, 1:] - logits[:, :1]
            return self.head.predict_by_feat(logits, window_metas)

        with overridden(self.model, "encode_decode", encode_decode):
            return type(self.model).inference(self.model, images, metas)
