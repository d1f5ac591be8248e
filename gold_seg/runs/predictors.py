"""A model with its preprocessing: frames in, class ids out. One kind per task."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from mmengine.config import Config
from torch import Tensor

from gold_seg.core.network import Network
from gold_seg.methods.base import Method
from gold_seg.models.devices import resolve_device
from gold_seg.models.files.checkpoints import weights_digest
from gold_seg.models.loading import load_model
from gold_seg.models.segmentation.mmseg_segmentor import Segmentor
from gold_seg.runs.config import RunSettings


@dataclass
class Prediction:
    """`ids` has a class id or a map of them per frame. `seconds` covers predicting and adapting."""

    ids: list[np.ndarray]
    confidence: float
    seconds: float


class Predictor(ABC):
    """Plain inference, until it is given a method."""

    network: Network
    classes: list[str]
    palette: list[list[int]] | None = None
    #: The model's entry in results.json, with `weights_sha256`, a hash of the source weights.
    description: dict[str, Any]
    method: Method | None = None

    def use(self, method: Method) -> None:
        self.method = method

    def __call__(self, frames: Sequence[np.ndarray]) -> Prediction:
        started = time.perf_counter()
        ids, logits = self.predict(frames)
        # Copying to the host waits for a GPU, so it belongs to the time.
        on_host = list(ids.cpu().numpy())
        seconds = time.perf_counter() - started
        return Prediction(on_host, logits.float().softmax(1).amax(1).mean().nan_to_num().item(), seconds)

    @abstractmethod
    def predict(self, frames: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
        """Class ids (N, ...), and logits (N, C, ...) of at least a sample of them."""

    @abstractmethod
    def prepare(self, frames: Sequence[np.ndarray]) -> Tensor:
        """uint8 RGB frames as the network takes them."""


class SegmentationPredictor(Predictor):
    network: Segmentor
    model: Any

    def __init__(self, settings: RunSettings) -> None:
        assert isinstance(settings.model, dict)
        self.model = load_model(
            Config(settings.model),
            settings.checkpoint,
            device=resolve_device(settings.device),
            trust_checkpoint=settings.trust_checkpoint,
        )
        self.network = Segmentor(self.model)
        self.classes, self.palette = list(self.model.dataset_meta["classes"]), self.model.dataset_meta["palette"]
        self.description = {
            "checkpoint": settings.checkpoint,
            "weights_sha256": weights_digest(self.model),
            "preprocessing": self.model.cfg.to_dict()["model"].get("data_preprocessor"),
        }
        self._prefer_channels_last()

    def use(self, method: Method) -> None:
        super().use(method)
        self.network.attach(method)

    def predict(self, frames: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            (result,) = self.model.test_step(self._packed(frames))
        logits = result.seg_logits.data[None, :, ::8, ::8]
        if self.network.classifier.binary:
            logits = self.network.classifier.two_sided(logits.logit(1e-6))
        return result.pred_sem_seg.data.to(torch.uint8 if len(self.classes) <= 256 else torch.int32), logits

    def prepare(self, frames: Sequence[np.ndarray]) -> Tensor:
        return self.model.data_preprocessor(self._packed(frames), False)["inputs"]

    def _packed(self, frames: Sequence[np.ndarray]) -> dict[str, Any]:
        """What `mmseg.apis.inference_model` hands to the model."""
        from mmengine.dataset import Compose

        _, *steps = self.model.cfg.test_pipeline
        pipeline = Compose([{"type": "LoadImageFromNDArray"}, *steps])
        packed = [pipeline({"img": np.ascontiguousarray(frame[..., ::-1])}) for frame in frames]
        return {key: [each[key] for each in packed] for key in ("inputs", "data_samples")}

    def _prefer_channels_last(self) -> None:
        """It is faster, but a few architectures reshape in ways that it breaks."""
        self.model.to(memory_format=torch.channels_last)
        try:
            with torch.no_grad():
                self.network.run(torch.zeros(1, 3, 128, 128, device=self.network.device))
        except (RuntimeError, AssertionError, ValueError):
            self.model.to(memory_format=torch.contiguous_format)


class ClassificationPredictor(Predictor):
    def __init__(self, settings: RunSettings) -> None:
        from gold_seg.models.classification.by_name import load_classifier

        assert isinstance(settings.model, str)
        self.network = self.classifier = load_classifier(
            settings.model,
            settings.checkpoint,
            data_root=settings.data.get("root"),
            device=resolve_device(settings.device),
            trust_checkpoint=settings.trust_checkpoint,
        )
        self.classes = [str(index) for index in range(self.network.classifier.classes)]
        self.description = self.classifier.describe()

    def predict(self, frames: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            images = self.prepare(frames)
            logits = self.method.step(images) if self.method else self.network(images).logits
        return logits.argmax(1), logits

    def prepare(self, frames: Sequence[np.ndarray]) -> Tensor:
        return self.classifier.prepare(list(frames))


def load_predictor(settings: RunSettings) -> Predictor:
    """The same settings give the same weights, even for a model that starts at random."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return (SegmentationPredictor if settings.task == "segmentation" else ClassificationPredictor)(settings)
