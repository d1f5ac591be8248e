"""Adaptation from Python: `adapt` for a model, and `GOLDHook` for mmengine's Runner."""

import os
from pathlib import Path
from typing import Any

from mmengine.hooks import Hook
from mmengine.model import is_model_wrapper
from torch import Tensor, nn

from gold_seg.calibration.prototypes import load_prototypes
from gold_seg.core.source import Source
from gold_seg.errors import UserError
from gold_seg.methods.registry import build_method
from gold_seg.models.files.checkpoints import weights_digest
from gold_seg.models.segmentation.mmseg_segmentor import Segmentor
from gold_seg.storage import FORMAT

Prototypes = str | os.PathLike[str] | Tensor | None


class Adaptation:
    """An mmseg model's adaptation, from `adapt` until `remove`, or the end of a `with` block."""

    def __init__(
        self, model: nn.Module, method: str, prototypes: Prototypes, seed: int, settings: dict[str, Any]
    ) -> None:
        self._network = Segmentor(model)
        self._network.require_detached()
        self._weights = weights_digest(model)
        if isinstance(prototypes, str | os.PathLike):
            prototypes = load_prototypes(Path(prototypes), self._weights)
        shape = self._network.classifier.classes, self._network.classifier.width
        if prototypes is not None and tuple(prototypes.shape) != shape:
            raise UserError(f"The prototypes have shape {tuple(prototypes.shape)}, and this model needs {shape}.")
        self._method = build_method(method, self._network, Source(prototypes=prototypes), seed, **settings)
        self._network.attach(self._method)
        self._removed = False

    @property
    def signals(self) -> dict[str, Any]:
        """The method's figures about the last frame, such as the measured `shift`."""
        return self._method.signals()

    @property
    def events(self) -> list[str]:
        """What the guard did about the last frame."""
        return list(self._method.events)

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that has been learnt, in tensors and plain values: `torch.load` needs no pickle for it."""
        return self._header() | {"state": self._method.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._require_attached()
        for key, own in self._header().items():
            if state.get(key) != own:
                raise UserError(f"This state doesn't fit: its {key} entry is {state.get(key)!r}, and ours is {own!r}.")
        before = self._method.state_dict()
        try:
            self._method.load_state_dict(state["state"])
        except (KeyError, RuntimeError, ValueError) as error:
            self._method.load_state_dict(before)
            raise UserError(f"This state is incomplete, or was saved with other settings: {error}") from error

    def reset(self) -> None:
        """Forget the stream, and start again from the source model."""
        self._require_attached()
        self._method.reset()

    def freeze(self, frozen: bool = True) -> None:
        """Keep what has been learnt and stop adapting, or with False go on."""
        self._method.freeze(frozen)

    def frozen_weights(self) -> dict[str, Tensor]:
        """A state dict with which the plain model predicts as this one does when frozen."""
        self._require_attached()
        return self._method.frozen_weights()

    def remove(self) -> None:
        """Give back the original model, bit for bit."""
        if not self._removed:
            self._network.detach()
            self._method.remove()
            self._removed = True

    def __enter__(self) -> "Adaptation":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def _header(self) -> dict[str, Any]:
        return {"format": FORMAT, "method": self._method.name, "weights": self._weights}

    def _require_attached(self) -> None:
        if self._removed:
            raise UserError("This adaptation has been removed. Call gold_seg.adapt again.")


def adapt(
    model: nn.Module, method: str = "gold", *, prototypes: Prototypes = None, seed: int = 0, **settings: Any
) -> Adaptation:
    """Make an mmseg model's own inference predict each frame, then adapt to it. `settings` are the method's.

    Move the model to its device first.
    """
    return Adaptation(model, method, prototypes, seed, settings)


class GOLDHook(Hook):
    """Adapts during `Runner.test()`, and gives the model back afterwards. It takes the keywords of `adapt`."""

    def __init__(self, **keywords: Any) -> None:
        self.keywords = keywords
        self.adaptation: Adaptation | None = None

    def before_test_epoch(self, runner: Any) -> None:
        model = runner.model.module if is_model_wrapper(runner.model) else runner.model
        self.adaptation = adapt(model, **self.keywords)

    def after_test_epoch(self, runner: Any, metrics: dict[str, float] | None = None) -> None:
        if self.adaptation:
            self.adaptation.remove()
