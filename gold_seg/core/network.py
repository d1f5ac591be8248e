"""A model as a method sees it: images in, features and logits out, whatever the task."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from gold_seg.core.classifier import Adapter, Classifier
from gold_seg.errors import UserError
from gold_seg.gold.hook import ClassifierHook

Task = Literal["segmentation", "classification"]


class Output(NamedTuple):
    """Unadapted `features` (N, L) and `logits` (N, C), or maps (N, L, h, w) and (N, C, h, w) in segmentation."""

    features: Tensor
    logits: Tensor


class Network(ABC):
    """Takes images (N, channels, H, W) as the model takes them. A call can be traced, and waits for no GPU."""

    task: Task

    def __init__(self, model: nn.Module, classifier: Classifier) -> None:
        self.model = model
        self.classifier = classifier
        self.hook = ClassifierHook(classifier)

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def __call__(self, images: Tensor, adapter: Adapter | None = None) -> Output:
        classifier = self.classifier
        if not classifier.found:
            scores = self.run(images).float()
            return Output(scores, classifier.two_sided(scores))
        with self.hook.adapting(images, adapter) as recorded:
            result = self.run(images)
        features, raw = recorded.features, recorded.logits
        # A tensor that is being traced has no address.
        if features is None or raw is None or not (torch.compiler.is_compiling() or self.ends_with(result, raw)):
            raise UserError(
                f"{type(self.model).__name__} can't be adapted: its output is not that of its classifier "
                f"({type(self.classifier.module).__name__}), so there are no features to adapt."
            )
        if self.task == "classification":
            features, raw = features.flatten(1), raw.flatten(1)
        return Output(features.float(), self.classifier.two_sided(raw.float()))

    @abstractmethod
    def run(self, images: Tensor) -> Tensor:
        """The model's own forward pass, up to its logits."""

    def ends_with(self, result: Tensor, logits: Tensor) -> bool:
        """Whether the model returned the classifier's output, or a view of it."""
        return result.data_ptr() == logits.data_ptr()

    @abstractmethod
    def to_pixels(self, images: Tensor) -> Tensor:
        """RGB in [0, 1]."""

    @abstractmethod
    def from_pixels(self, pixels: Tensor) -> Tensor:
        """The inverse of `to_pixels`."""


@contextmanager
def overridden(owner: object, name: str, value: Any) -> Iterator[None]:
    """Shadow a method on one instance for a while."""
    attributes = vars(owner)
    before = attributes.get(name)
    attributes[name] = value
    try:
        yield
    finally:
        if before is None:
            del attributes[name]
        else:
            attributes[name] = before
