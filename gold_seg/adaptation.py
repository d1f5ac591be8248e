"""Adaptation from Python: `adapt` for a model, and `GOLDHook` for mmengine's Runner."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from mmengine.hooks import Hook
from mmengine.model import is_model_wrapper
from torch import Tensor, nn

from gold_seg.calibration.files import load_calibration
from gold_seg.calibration.prototypes import load_prototypes
from gold_seg.core.network import overridden
from gold_seg.core.pixels import Pixels
from gold_seg.core.source import Source
from gold_seg.errors import UserError
from gold_seg.methods.base import Method
from gold_seg.methods.registry import build_method, find_method, method_settings
from gold_seg.models.files.checkpoints import weights_digest
from gold_seg.models.segmentation.module_segmentor import Call, NeedsExampleError
from gold_seg.models.segmentation.networks import as_network
from gold_seg.models.segmentation.takeover import Takeover
from gold_seg.models.wrappers import unwrapped
from gold_seg.storage import FORMAT

File = str | os.PathLike[str]
Prototypes = File | Tensor | None


class Adaptation:
    """A model's adaptation, from `adapt` until `remove`, or the end of a `with` block."""

    def __init__(
        self,
        model: nn.Module,
        method: str,
        prototypes: Prototypes,
        seed: int,
        settings: dict[str, Any],
        pixels: Pixels | None = None,
        calibration: File | None = None,
        defer: bool = False,
        compile: bool = False,
    ) -> None:
        self._calibration, self._defer, self._compile = calibration, defer, compile
        self._model = unwrapped(model)
        self._started: Method | None = None
        self._removed = False
        #: Undoes the wait for a first call, and what was asked for during that wait.
        self._waiting = ExitStack()
        self._postponed: list[Callable[[], None]] = []
        start = partial(self._start, method, prototypes, seed, settings, pixels)
        try:
            start()
        except NeedsExampleError:
            method_settings(find_method(method, "segmentation"), "segmentation", settings)
            self._waiting.enter_context(Takeover(self._model, forward=partial(self._first_call, start)))

    def _start(
        self,
        method: str,
        prototypes: Prototypes,
        seed: int,
        settings: dict[str, Any],
        pixels: Pixels | None,
        example: Call | None = None,
    ) -> None:
        self._network = as_network(self._model, pixels=pixels, example=example)
        self._weights = weights_digest(self._model)
        if isinstance(prototypes, str | os.PathLike):
            prototypes = load_prototypes(Path(prototypes), self._weights)
        shape = self._network.classifier.classes, self._network.classifier.width
        if prototypes is not None and tuple(prototypes.shape) != shape:
            raise UserError(f"The prototypes have shape {tuple(prototypes.shape)}, and this model needs {shape}.")
        source = Source(prototypes=prototypes)
        if self._calibration is not None:
            source.calibration = load_calibration(Path(self._calibration), self._network, self._weights)
        started = build_method(method, self._network, source, seed, **settings)
        started.deferring = self._defer
        try:
            if self._compile:
                started.compile()
        except UserError:
            started.remove()
            raise
        self._started = started
        self._network.attach(started)

    def _first_call(self, start: Callable[[Call], None], /, *arguments: Any, **keywords: Any) -> Any:
        """A module that takes only certain sizes, or needs more arguments, is traced when they are known."""
        self._waiting.close()
        try:
            start(Call.of(self._model.forward, arguments, keywords))
        except BaseException:
            self._waiting.enter_context(Takeover(self._model, forward=partial(self._first_call, start)))
            raise
        for action in self._postponed:
            action()
        return self._model.forward(*arguments, **keywords)

    @property
    def _method(self) -> Method:
        if self._started is None:
            raise UserError("This module takes none of the usual image sizes, so adaptation starts at its first call.")
        return self._started

    @property
    def signals(self) -> dict[str, Any]:
        """The method's figures about the last frame, such as the measured `shift`."""
        return self._method.signals()

    @property
    def events(self) -> list[str]:
        """What the guard did about the last frame."""
        return list(self._method.events)

    def update(self) -> None:
        """With `defer`, learn from the last frame now. A frame for which this is not called in time teaches nothing."""
        self._require_attached()
        if self._started:
            self._started.update()

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that has been learnt, in tensors and plain values: `torch.load` needs no pickle for it."""
        return self._header() | {"state": self._method.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._require_attached()
        if self._started is None:
            self._postponed.append(partial(self.load_state_dict, state))
            return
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
        self._postponed.clear()
        if self._started:
            self._started.reset()

    def freeze(self, frozen: bool = True) -> None:
        """Keep what has been learnt and stop adapting, or with False go on."""
        if self._started:
            self._started.freeze(frozen)
        else:
            self._postponed.append(partial(self.freeze, frozen))

    def frozen_weights(self) -> dict[str, Tensor]:
        """A state dict with which the plain model predicts as this one does when frozen."""
        self._require_attached()
        return self._method.frozen_weights()

    def remove(self) -> None:
        """Give back the original model, bit for bit."""
        self._waiting.close()
        if self._started and not self._removed:
            self._network.detach()
            self._started.remove()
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
    model: nn.Module,
    method: str = "gold",
    *,
    calibration: File | None = None,
    prototypes: Prototypes = None,
    defer: bool = False,
    compile: bool = False,
    seed: int = 0,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    **settings: Any,
) -> Adaptation:
    """Make a segmentor predict each frame, then adapt to it. `settings` are the method's.

    For an mmseg model that happens in its own inference, and for any other module in its own call. `mean` and `std`
    say that the module's input is (RGB in [0, 1] − mean) / std. Without them, its range is guessed from each frame.
    With `defer`, `gold` leaves its gradient steps to `update`. Move the model to its device first.
    """
    return Adaptation(model, method, prototypes, seed, settings, Pixels.given(mean, std), calibration, defer, compile)


class GOLDHook(Hook):
    """Adapts during `Runner.test()`, and gives the model back afterwards. It takes the keywords of `adapt`."""

    def __init__(self, **keywords: Any) -> None:
        self.keywords = keywords
        self.adaptation: Adaptation | None = None

    def before_test_epoch(self, runner: Any) -> None:
        model = runner.model.module if is_model_wrapper(runner.model) else runner.model
        dataset = runner.test_dataloader.dataset
        while hasattr(dataset, "datasets") or hasattr(dataset, "dataset"):
            dataset = dataset.datasets[0] if hasattr(dataset, "datasets") else dataset.dataset
        steps = getattr(getattr(dataset, "pipeline", None), "transforms", ())
        pipeline = [{"type": type(step), **vars(step)} for step in steps]
        # `adapt` finds a model's pipeline where `init_model` leaves it.
        with overridden(model, "cfg", {"test_pipeline": pipeline}):
            self.adaptation = adapt(model, **self.keywords)

    def after_test_epoch(self, runner: Any, metrics: dict[str, float] | None = None) -> None:
        if self.adaptation:
            self.adaptation.remove()
