"""`gold` in segmentation: GOLD's hook, AGOP and scaling vector, with three additions.

    the gate          the model stays the source model until the stream has shifted       tracking.py
    the statistics    normalisation layers follow the stream, as far as the gate is open  tracking.py, correction.py
    the step of S     in closed form, in the place of the paper's backward pass           closed_form.py

`frame.py` predicts a frame and gives the next state. This file is the host's side of that: it drops a bad frame, starts
over after a prediction that is not finite, and has the `Camera` keep the state and update its AGOP.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from gold_seg.core.guard import INPUT_FAULTS
from gold_seg.gated.base import Gold
from gold_seg.gated.camera import Camera
from gold_seg.gated.frame import Frame, FramePass, FrameSettings, State
from gold_seg.gated.tracking import SCALARS
from gold_seg.gold.teacher import substituted

logger = logging.getLogger(__name__)
#: Features that differ from the plain model's by less than this fraction differ by rounding alone.
LEAST_EFFECT = 1e-5
CANNOT_ACT = (
    "gold can't act on this model without a calibration, since it has no BatchNorm in its early layers. Pass --clean "
    "with frames on which the model works."
)
CORRECTS_NOTHING = "gold can't act on this model: its calibration or its settings leave every layer as it is."


class Readout(NamedTuple):
    """All that the host needs to know of a camera's pass, so that a GPU is waited for once."""

    #: The logits' sum.
    total: float
    #: The tracker's `Scalars`.
    scalars: list[float]
    #: By image, which of `INPUT_FAULTS` it has.
    faults: list[list[float]]

    @classmethod
    def of(cls, flat: list[float]) -> "Readout":
        start, kinds = SCALARS + 1, len(INPUT_FAULTS)
        return cls(flat[0], flat[1:start], [flat[at : at + kinds] for at in range(start, len(flat), kinds)])

    @property
    def usable(self) -> list[bool]:
        return [not any(faults) for faults in self.faults]

    @property
    def gate(self) -> float:
        return self.scalars[-1]


class SegmentationGold(Gold):
    summary = "which is GOLD with a gate, corrected statistics and no backward pass (the paper's own is gold-paper)"
    Settings: ClassVar[type] = FrameSettings
    tasks = ("segmentation",)
    takes_calibration = True
    stateful = ("checked",)
    statistics: Camera

    def setup(self) -> None:
        calibration = self.source.calibration
        self.lesson = calibration.lesson if calibration else {}
        self.frame = Frame(self.network, self.settings, calibration.correction if calibration else None)
        self.use_camera(Camera(self.frame))
        self.forward = self._forward
        if not self.network.classifier.linear:
            model = type(self.network.model).__name__
            logger.warning(
                "%s has no linear layer that gives its logits, so gold adapts it without the adapter.", model
            )
        #: Whether `check_effect` has had its turn.
        self.checked = False

    def use_camera(self, camera: Camera) -> None:
        """From now on its statistics and its adapter are those that adapt, freeze and fold."""
        self.statistics, camera.frozen = camera, self.frozen
        self.adapter = camera.subspace.adapter if camera.subspace else None

    @torch.no_grad()
    def _forward(self, images: Tensor, state: State, by_row: bool) -> tuple[FramePass, Tensor]:
        """Tensor code alone, which `compile` turns into one graph. Also returns each camera's `Readout`, flat."""
        faults, cameras = self.frame.faults(images), len(images) if by_row else 1
        usable = ~faults.any(1) if by_row else ~faults.any()
        result = self.frame(images, state, usable, self.network, whole=self.statistics.whole)
        # Flattening would copy logits whose channels are last.
        total = torch.stack([part.sum() for part in result.output.logits.chunk(cameras)])[:, None]
        scalars = total.new_ones(cameras, SCALARS)
        if "statistics" in state:
            scalars = result.state["statistics"][..., -SCALARS:].reshape(cameras, -1)
        return result, torch.cat([total, scalars, faults.view(cameras, -1)], 1)

    def _predict(self, images: Tensor) -> tuple[FramePass, Readout]:
        """A frame that turns stand-in weights on or off is predicted again, with the other weights."""
        state, weights = self.statistics.prepare(images), self.stand_ins()
        for _ in range(2):
            with self.using(weights):
                result, flat = self.forward(images, state, False)
            readout = Readout.of(flat.tolist()[0])
            before, weights = weights, self.stand_ins(readout.gate)
            if weights.keys() == before.keys():
                break
        return result, readout

    def adapt(self, images: Tensor) -> Tensor:
        return self.update(images, *self._predict(images))

    def update(self, images: Tensor, result: FramePass, readout: Readout) -> Tensor:
        """Keep the state that the pass has given, unless the guard objects. Returns the logits."""
        rows = enumerate(readout.faults)
        faults = [self.report_fault(each, row if readout.faults[1:] else None) for row, each in rows]
        if all(faults):
            return self.predict_as_is(images) if "not finite" in faults else result.output.logits
        if any(faults):
            return self._without_bad_images(images, readout.usable, SegmentationGold.adapt)
        if not math.isfinite(readout.total):
            self.start_over("The prediction was not finite")
            return self.predict_as_is(images)
        self.statistics.keep(result, readout.scalars)
        self.check_effect(images, result.output.features)
        return result.output.logits

    def infer(self, images: Tensor) -> Tensor:
        result, readout = self._predict(images)
        if any(readout.usable) and not all(readout.usable):
            return self._without_bad_images(images, readout.usable, SegmentationGold.infer)
        return result.output.logits

    def _without_bad_images(
        self, images: Tensor, usable: list[bool], run: Callable[["SegmentationGold", Tensor], Tensor]
    ) -> Tensor:
        """A batch's bad images would spoil the statistics of the others, so those are predicted again alone."""
        kept = torch.tensor(usable, device=images.device)
        rest = self.predict_as_is(images[~kept])
        logits = rest.new_empty(len(images), *rest.shape[1:])
        logits[~kept], logits[kept] = rest, run(self, images[kept])
        return logits

    @torch.no_grad()
    def check_effect(self, images: Tensor, features: Tensor) -> None:
        """Once, when adaptation should show, compare with the plain model. That finds any cause of doing nothing."""
        if self.checked or self.statistics.gate < 0.5 or self.name != "gold":
            return
        self.checked = True
        with torch.random.fork_rng(devices=[]):
            plain = self.network(images).features
        if (features - plain).norm() <= LEAST_EFFECT * plain.norm():
            self.events.append(CORRECTS_NOTHING if self.frame.tracker else CANNOT_ACT)
            logger.warning(self.events[-1])

    def stand_ins(self, gate: float | None = None) -> dict[str, Tensor]:
        """The weights that stand in for the model's at this gate, or by default at the last frame's."""
        camera = self.statistics
        if gate is None:
            return (self.lesson if camera.current and camera.gate == 1 else {}) | camera.weights
        return (self.lesson if gate == 1 else {}) | (camera.weights if gate else {})

    def using(self, weights: dict[str, Tensor]) -> AbstractContextManager[None]:
        parameters = map(self.network.model.get_parameter, weights)
        return substituted(parameters, weights.values()) if weights else nullcontext()

    @contextmanager
    def predicting_weights(self) -> Iterator[None]:
        with self.using(self.stand_ins()), self.statistics.fixed():
            yield

    def on_windows(self, windows: Callable[[], Sequence[Tensor]]) -> AbstractContextManager[None]:
        if self.frozen:
            return super().on_windows(windows)
        parts = windows()
        if len(parts[0]) > 1:
            usable = torch.stack([~self.frame.faults(part).any(1) for part in parts]).any(0)
            parts = [part[usable] for part in parts] if usable.any() else parts
        return self.statistics.judged_on(parts)

    def compile(self) -> None:
        # Each adaptation has hooks of its own, and must not use up the recompilations of the next.
        options: dict[str, Any] = {"fullgraph": True, "dynamic": False, "isolate_recompiles": True}
        self.forward = torch.compile(self._forward, **options)

    def signals(self) -> dict[str, Any]:
        return self.statistics.signals()

    def trainable_share(self) -> float:
        stepped = self.frame.subspace.rank if self.frame.subspace else 0
        return 100 * stepped / sum(each.numel() for each in self._borrowed.parameters)
