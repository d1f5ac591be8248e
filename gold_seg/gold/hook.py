"""The decode-head hook: PyTorch hooks on the classifier, which adapt the features that enter it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from gold_seg.core.classifier import Adapter, Classifier


class ClassifierHook:
    """Within `adapting`, the classifier gets A(f) in the place of the features f. At other times the hooks do nothing.

    A method attaches them for its whole life, since `torch.compile` can trace hooks, but not their registration.
    """

    def __init__(self, classifier: Classifier) -> None:
        self.classifier = classifier
        self._handles: list[RemovableHandle] = []
        #: Apart from the handles, which `torch.compile` can't look at.
        self._attached = False
        self._pass: _Pass | None = None

    def attach(self) -> None:
        if not self._attached:
            module, self._attached = self.classifier.module, True
            self._handles = [
                module.register_forward_pre_hook(self._adapt_features),
                module.register_forward_hook(self._record_logits, prepend=True),
            ]

    def detach(self) -> None:
        self._attached = False
        while self._handles:
            self._handles.pop().remove()

    @contextmanager
    def attached(self) -> Iterator[None]:
        before = self._attached
        self.attach()
        try:
            yield
        finally:
            if not before:
                self.detach()

    @contextmanager
    def adapting(self, images: Tensor, adapter: Adapter | None) -> Iterator["_Pass"]:
        """Around the model's pass on `images`. Yields what the classifier's last call took and gave."""
        self._pass = _Pass(images, adapter)
        try:
            with self.attached():
                yield self._pass
        finally:
            self._pass = None

    def _adapt_features(self, _: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...] | None:
        if (current := self._pass) is None:
            return None
        given, *others = arguments
        current.features = self.classifier.as_maps(given, current.images)
        if current.adapter is None:
            return None
        return self.classifier.from_maps(current.adapter(current.features), given), *others

    def _record_logits(self, _: nn.Module, __: tuple[Any, ...], output: Tensor) -> Tensor | None:
        if (current := self._pass) is None or current.features is None:
            return None
        current.logits = self.classifier.logits_in(output, current.images)
        return self.classifier.other_outputs_unadapted(output, current.features) if current.adapter else None


class _Pass:
    def __init__(self, images: Tensor, adapter: Adapter | None) -> None:
        self.images, self.adapter = images, adapter
        #: Unadapted, (N, L, ...), and the logits of the adapted ones, (N, C, ...).
        self.features: Tensor | None = None
        self.logits: Tensor | None = None
