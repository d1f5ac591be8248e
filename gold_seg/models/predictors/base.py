"""A model with its preprocessing: frames in, class ids out. One kind per task."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gold_seg.core.network import Network
from gold_seg.models.devices import mixed_precision, resolve_device
from gold_seg.models.files.origin import origin_of
from gold_seg.models.predictors.settings import ModelSettings
from gold_seg.models.segmentation.base import Adapting, Turns
from gold_seg.models.segmentation.class_map import ClassMap
from gold_seg.streams.base import Sample

#: uint8 RGB (H, W, 3), or what the first step of an mmseg pipeline has made of a file.
Frame = Any


@dataclass
class Prediction:
    """`ids` has a class id or a map of them per frame. `seconds` covers predicting and adapting."""

    ids: list[np.ndarray]
    confidence: float
    seconds: float


class Predictor(ABC):
    """Plain inference, until it is given a method."""

    network: Network
    #: Those of the predictions and the labels, which are the user's if there is a `class_map`.
    classes: list[str]
    palette: list[list[int]] | None = None
    #: Those of the network's logits.
    model_classes: list[str]
    model_palette: list[list[int]] | None = None
    class_map: ClassMap | None = None
    #: The height that frames are scaled to, in the place of the model's own sizing.
    height: int | None = None
    #: The model's entry in results.json, with `weights_sha256`, a hash of the source weights.
    description: dict[str, Any]
    method: Adapting | None = None
    amp = False
    #: What the model's config says about its labels, as the keywords of `LabelRules`.
    label_options: dict[str, Any] = {}
    #: Whether the model reads image files itself, and so may take more than 8-bit colour.
    reads_files = False

    @property
    def trained_on(self) -> Any:
        """What `finetune` recorded inside the checkpoint of the frames that it learnt, or None."""
        return origin_of(self.network.model).trained_on

    def use(self, method: Adapting, turns: Turns | None = None) -> None:
        """`turns` are for a segmentor with several cameras."""
        self.method = method

    def frames_of(self, samples: Sequence[Sample]) -> list[Frame]:
        """What the model gets of these samples, which is never a label."""
        return [sample.image for sample in samples]

    def merged(self, logits: Tensor) -> Tensor:
        """The network's logits (N, C, ...) as those of `classes`. Gradients pass through."""
        return self.class_map.merge(logits) if self.class_map else logits

    def label_ids(self, ids: np.ndarray) -> np.ndarray:
        """Predicted classes by the ids that they have in the user's labels."""
        return self.class_map.to_label_ids(ids) if self.class_map else ids

    def __call__(self, frames: Sequence[Frame]) -> Prediction:
        started = time.perf_counter()
        with mixed_precision(self.network.device, self.amp):
            ids, logits = self.predict(frames)
        # Copying to the host waits for a GPU, so it belongs to the time.
        on_host = list(ids.cpu().numpy())
        seconds = time.perf_counter() - started
        return Prediction(on_host, logits.float().softmax(1).amax(1).mean().nan_to_num().item(), seconds)

    @abstractmethod
    def predict(self, frames: Sequence[Frame]) -> tuple[Tensor, Tensor]:
        """Class ids (N, ...), and logits (N, C, ...) of at least a sample of them."""

    @abstractmethod
    def prepare(self, frames: Sequence[Frame]) -> Tensor:
        """The frames as the network takes them."""


class ClassificationPredictor(Predictor):
    def __init__(self, settings: ModelSettings) -> None:
        from gold_seg.models.classification.by_name import load_classifier

        assert isinstance(settings.model, str)
        self.network = self.classifier = load_classifier(
            settings.model,
            settings.checkpoint,
            data_root=settings.data.get("root"),
            device=resolve_device(settings.device),
            trust_checkpoint=settings.trust_checkpoint,
        )
        count, names = self.network.classifier.classes, getattr(self.network.model, "classes", None)
        named = isinstance(names, list | tuple) and len(names) == count
        self.classes = [str(name) for name in (names if named and names else range(count))]
        self.model_classes = self.classes
        self.description = self.classifier.describe()

    def predict(self, frames: Sequence[Frame]) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            images = self.prepare(frames)
            logits = self.method.step(images) if self.method else self.network(images).logits
        return logits.argmax(1), logits

    def prepare(self, frames: Sequence[Frame]) -> Tensor:
        return self.classifier.prepare(list(frames))
