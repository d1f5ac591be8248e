"""Adaptation from Python: `adapt` for a model, and `GOLDHook` for mmengine's Runner."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial, wraps
from numbers import Integral
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from mmengine.hooks import Hook
from mmengine.model import is_model_wrapper
from torch import Tensor, nn

from gold_seg.calibration.files import load_calibration
from gold_seg.calibration.prototypes import load_prototypes
from gold_seg.core.network import overridden
from gold_seg.core.pixels import Pixels
from gold_seg.errors import UserError
from gold_seg.gated.rig import cameras_of
from gold_seg.methods.cameras import Cameras, Choice
from gold_seg.methods.registry import build_method, find_method, method_settings
from gold_seg.methods.source_data import Source
from gold_seg.migrate.states import python_state
from gold_seg.models.files.checkpoints import weights_digest
from gold_seg.models.segmentation.module_segmentor import Call, NeedsExampleError
from gold_seg.models.segmentation.networks import as_network
from gold_seg.models.segmentation.takeover import Takeover
from gold_seg.models.wrappers import unwrapped
from gold_seg.storage import TREE_FORMAT, tree_digest

P = ParamSpec("P")
T = TypeVar("T")
File = str | os.PathLike[str]
Prototypes = File | Tensor | None


def _between_frames(method: Callable[Concatenate["Adaptation", P], T]) -> Callable[Concatenate["Adaptation", P], T]:
    """It waits for a frame that another thread has begun."""

    @wraps(method)
    def waiting(self: "Adaptation", /, *arguments: P.args, **keywords: P.kwargs) -> T:
        with self._network.exclusive() if self._started else nullcontext():
            return method(self, *arguments, **keywords)

    return waiting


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
        compile: bool = False,
        cameras: int | None = None,
        mentor: File | None = None,
    ) -> None:
        if cameras is not None and (isinstance(cameras, bool) or not isinstance(cameras, Integral) or cameras < 1):
            raise UserError(f"cameras is the number of cameras in a batch, 1 or more, and not {cameras!r}.")
        self._count = cameras and int(cameras)
        self._choice = Choice()
        self._calibration, self._mentor, self._compile = calibration, mentor, compile
        self._model = unwrapped(model)
        self._started: Cameras | None = None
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
            prototypes = load_prototypes(Path(prototypes), self._weights, self._model)
        shape = self._network.classifier.classes, self._network.classifier.width
        if prototypes is not None and tuple(prototypes.shape) != shape:
            raise UserError(f"The prototypes have shape {tuple(prototypes.shape)}, and this model needs {shape}.")
        source = Source(prototypes=prototypes)
        if self._calibration is not None:
            source.calibration = load_calibration(Path(self._calibration), self._network, self._weights, self._mentor)
        started = build_method(method, self._network, source, seed, **settings)
        try:
            if self._compile:
                started.compile()
        except UserError:
            started.remove()
            raise
        self._started = cameras_of(started, self._count)
        self._started.choice = self._choice
        self._network.attach(started, self._started.turns)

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
    def _cameras(self) -> Cameras:
        if self._started is None:
            raise UserError("This module takes none of the usual image sizes, so adaptation starts at its first call.")
        return self._started

    @property
    @_between_frames
    def signals(self) -> dict[str, Any]:
        """The method's figures about the last frame, such as `shift`. With `cameras`, a list for each figure."""
        return self._cameras.signals()

    @property
    @_between_frames
    def events(self) -> list[str]:
        """What the guard did about the last frame."""
        return self._cameras.events()

    @contextmanager
    def camera(self, name: str | int) -> Iterator[None]:
        """Meanwhile this thread's frames, `signals`, `events`, `reset` and `frozen_weights` are this camera's."""
        self._require_attached()
        if not isinstance(name, str | Integral):
            raise UserError(f"A camera's name is a string or a whole number, and not {name!r}.")
        if self._count and not isinstance(name, str) and not 0 <= name < self._count:
            raise UserError(f"With cameras={self._count}, the cameras are 0 to {self._count - 1}, and not {name!r}.")
        with self._choice.of(str(name) if isinstance(name, str) else int(name)):
            yield

    @_between_frames
    def state_dict(self) -> dict[str, Any]:
        """A copy of all that has been learnt, in tensors and plain values: `torch.load` needs no pickle for it."""
        states = self._cameras.states()
        state = self._header() | {"state": states.pop(None), "camera_states": states}
        return state | {"sha256": _checksum(state)}

    @_between_frames
    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._require_attached()
        if self._started is None:
            self._postponed.append(partial(self.load_state_dict, state))
            return
        cameras = self._cameras
        if "sha256" in state and state["sha256"] != _checksum(state):
            raise UserError(
                "This state is damaged or incomplete: it no longer has the checksum that it was saved with."
            )
        before = cameras.states()
        try:
            state = python_state(state, cameras.method, self._weights)
            for key, own in self._header().items():
                if state.get(key) != own:
                    raise UserError(
                        f"This state doesn't fit: its {key} entry is {state.get(key)!r}, and ours is {own!r}."
                    )
            cameras.load_states({None: state["state"]} | state["camera_states"])
        except (KeyError, RuntimeError, ValueError) as error:
            cameras.load_states(before)
            raise UserError(f"This state is incomplete, or was saved with other settings: {error}") from error

    @_between_frames
    def reset(self) -> None:
        """Forget the stream, and start again from the source model."""
        self._require_attached()
        self._postponed.clear()
        if self._started:
            self._started.reset()

    @_between_frames
    def freeze(self, frozen: bool = True) -> None:
        """Keep what has been learnt and stop adapting, or with False go on."""
        if self._started:
            self._started.method.freeze(frozen)
        else:
            self._postponed.append(partial(self.freeze, frozen))

    @_between_frames
    def frozen_weights(self) -> dict[str, Tensor]:
        """A state dict with which the plain model predicts as this one does when frozen."""
        self._require_attached()
        return self._cameras.only().frozen_weights()

    @_between_frames
    def remove(self) -> None:
        """Give back the original model, bit for bit."""
        self._waiting.close()
        if self._started and not self._removed:
            self._network.detach()
            self._started.method.remove()
        self._removed = True

    def __enter__(self) -> "Adaptation":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def _header(self) -> dict[str, Any]:
        method = self._cameras.method.name
        return {"method": method, "weights": self._weights, "format": TREE_FORMAT, "cameras": self._count}

    def _require_attached(self) -> None:
        if self._removed:
            raise UserError("This adaptation has been removed. Call gold_seg.adapt again.")


def _checksum(state: dict[str, Any]) -> str:
    return tree_digest([state.get("state"), state.get("camera_states")])


def adapt(
    model: nn.Module,
    method: str = "gold",
    *,
    calibration: File | None = None,
    mentor: File | None = None,
    prototypes: Prototypes = None,
    compile: bool = False,
    cameras: int | None = None,
    seed: int = 0,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    **settings: Any,
) -> Adaptation:
    """Make a segmentor predict each frame, then adapt to it. `settings` are the method's.

    For an mmseg model that happens in its own inference, and for any other module in its own call. `mean` and `std`
    say that the module's input is (RGB in [0, 1] − mean) / std. Without them, its range is guessed from each frame.
    With `cameras`, row i of every batch is camera i, and each adapts on its own. Move the model to its device first.
    """
    pixels = Pixels.given(mean, std)
    return Adaptation(model, method, prototypes, seed, settings, pixels, calibration, compile, cameras, mentor)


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
