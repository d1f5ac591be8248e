"""`gold` in segmentation: the host's side of a frame.

1. `core/frame.py` predicts the frame, and gives the camera's next state. While the gate is fully open, a lesson's
   weights stand in for the model's.
2. The guard drops a bad frame, and starts over after a prediction that is not finite.
3. The camera keeps its new state.
4. If asked for, `backward.py` or `mentored.py` learns from the frame. Each then trains the adapter in its own way.

`rig.py` lets several cameras share step 1.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gold_seg.core.classifier import Adapters
from gold_seg.core.guard import INPUT_FAULTS
from gold_seg.core.network import Output
from gold_seg.gated.backward import GRADIENT_FREE, BackwardLearner, BackwardSettings
from gold_seg.gated.base import Gold
from gold_seg.gated.camera import Camera
from gold_seg.gated.frame import Frame, FrameSettings, Seen, State
from gold_seg.gated.mentored import MentoredLearner
from gold_seg.gated.tracking import SCALARS
from gold_seg.gold.teacher import substituted
from gold_seg.methods.migrations import RELEASED_BUDGET, RELEASED_CORRECTION
from gold_seg.settings import CountOrZero

logger = logging.getLogger(__name__)
#: Features that differ from the plain model's by less than this fraction differ by rounding alone.
LEAST_EFFECT = 1e-5
CANNOT_ACT = (
    "gold can't act on this model: its features are those that it has without adaptation. gold needs BatchNorm in the "
    f"early layers, a calibration that corrects something, or other normalisation layers and a budget above "
    f"{GRADIENT_FREE}. `gold-seg calibrate` takes GroupNorm, LayerNorm, and a model whose BatchNorm was folded away."
)


@dataclass
class SegmentationSettings(FrameSettings, BackwardSettings):
    #: The mentor sees every so-manyth frame while the gate is open, and with 0 none.
    mentor_every: CountOrZero = 0


class Report(NamedTuple):
    """All that the host needs to know of a camera's pass, so that a GPU is waited for once."""

    #: The logits' sum.
    total: float
    #: For `Camera.keep`.
    scalars: list[float]
    #: By image, which of `INPUT_FAULTS` it has.
    faults: list[list[float]]

    @classmethod
    def of(cls, flat: list[float]) -> "Report":
        start, kinds = SCALARS + 2, len(INPUT_FAULTS)
        return cls(flat[0], flat[1:start], [flat[at : at + kinds] for at in range(start, len(flat), kinds)])

    @property
    def sound(self) -> list[bool]:
        return [not any(faults) for faults in self.faults]

    @property
    def gate(self) -> float:
        return self.scalars[SCALARS - 1]


class SegmentationGold(Gold):
    Settings = SegmentationSettings
    tasks = ("segmentation",)
    takes_calibration = True
    stateful = ("mentored", "checked", "as_released")
    statistics: Camera

    def setup(self) -> None:
        super().setup()
        calibration, budget = self.source.calibration, self.settings.budget or 1
        self.lesson = calibration.lesson if calibration else {}
        self._taught_parameters = [self.network.model.get_parameter(name) for name in self.lesson]
        if self.lesson and budget > GRADIENT_FREE:
            logger.warning("A lesson takes the place of gradient steps, so method.budget has no effect.")
        self.mentored = MentoredLearner(self) if self.settings.mentor_every else None
        correction = calibration.correction if calibration else None
        self.frame = Frame(self.network, self.settings, correction, None if self.mentored else self.subspace)
        self.statistics = Camera(self.frame)
        self.learner: BackwardLearner | None = None
        if budget > GRADIENT_FREE and not self.lesson:
            self._learn_backward(budget)
        self.see = self._see
        #: Whether `check_effect` has had its turn.
        self.checked = False
        #: Whether it goes on from a state that was saved before the probe.
        self.as_released = False

    def _learn_backward(self, budget: float) -> None:
        self.learner = BackwardLearner(self, self.statistics, budget)
        self.frame.adapter, self.adapter, self.optimizer = None, self.subspace.adapter, self.learner.optimizer

    @torch.no_grad()
    def _see(self, images: Tensor, state: State, by_row: bool, masked: bool) -> tuple[Seen, Tensor]:
        """Tensor code alone, which `compile` turns into one graph. Also returns each camera's `Report`, flat."""
        faults, cameras = self.frame.faults(images), len(images) if by_row else 1
        usable = ~faults.any(1) if by_row else ~faults.any()
        seen = self.frame(images, state, usable, self._run, whole=self.statistics.whole, masked=masked)
        # Flattening would copy logits whose channels are last.
        total = torch.stack([part.sum() for part in seen.output.logits.chunk(cameras)])[:, None]
        scalars, still = total.new_zeros(cameras, SCALARS), torch.zeros_like(total)
        if "statistics" in state:
            scalars = seen.state["statistics"][..., -SCALARS:].reshape(cameras, -1)
        if self.frame.stillness and "still" in state:
            still = self.frame.stillness.still(seen.state["still"]).mean(-1).view(cameras, 1)
        return seen, torch.cat([total, scalars, still, faults.view(cameras, -1)], 1)

    def _run(self, images: Tensor, adapter: Adapters) -> Output:
        return self.network(images, self.adapter if self.learner or self.mentored else adapter)

    def look(self, images: Tensor) -> tuple[Seen, Report]:
        """A frame that turns the lesson on or off is seen again, with the other weights."""
        state = self.statistics.prepare(images)
        for taught in (self.taught, not self.taught):
            with self.weights(taught):
                seen, flat = self.see(images, state, False, self.statistics.still > 0)
            report = Report.of(flat.tolist()[0])
            if not self.lesson or (report.gate == 1) == taught:
                break
        return seen, report

    def adapt(self, images: Tensor) -> Tensor:
        return self.conclude(images, *self.look(images))

    def conclude(self, images: Tensor, seen: Seen, report: Report) -> Tensor:
        self.updated = False
        faults = [self.report_fault(each, row if report.faults[1:] else None) for row, each in enumerate(report.faults)]
        if all(faults):
            return self.predict_as_is(images) if "not finite" in faults else seen.output.logits
        if any(faults):
            return self.apart(images, report.sound, SegmentationGold.adapt)
        if not math.isfinite(report.total):
            self.start_over("The prediction was not finite")
            return self.predict_as_is(images)

        self.statistics.keep(seen.state, seen.used, report.scalars)
        self.take_up(self.statistics)
        features, logits = seen.output
        # The caller may change the logits in place.
        kept = logits.clone() if self.deferring and (self.learner or self.mentored) else logits
        self.after_prediction(partial(self.learn, images, Output(features, kept)))
        return logits

    def take_up(self, camera: Camera) -> None:
        """From now on this is the camera, and its adapter is the one that freezes and folds."""
        self.statistics, camera.frozen = camera, self.frozen
        if self.frame.adapter:
            state = camera.state.get("adapter")
            self.adapter = self.subspace.adapter if state is None else self.frame.adapter.as_is(state)

    def apart(self, images: Tensor, sound: list[bool], run: Callable[["SegmentationGold", Tensor], Tensor]) -> Tensor:
        """A batch's bad images would spoil the statistics of the others, so those are seen again without them."""
        kept = torch.tensor(sound, device=images.device)
        rest = self.predict_as_is(images[~kept])
        logits = rest.new_empty(len(images), *rest.shape[1:])
        logits[~kept], logits[kept] = rest, run(self, images[kept])
        return logits

    def learn(self, images: Tensor, output: Output) -> None:
        self.check_effect(images, output.features)
        if self.mentored:
            with self.weights(self.taught):
                self.updated = self.mentored.learn(images, output, self.statistics.gate)
        if self.learner:
            frequencies = self.frequencies(output.logits, self.shares)
            self.shares = frequencies.running
            self.updated |= self.learner.learn(images, output, frequencies.running)
            self.undo_collapse(images, frequencies, frequencies.running.max().item())

    def check_effect(self, images: Tensor, features: Tensor) -> None:
        """Once, when adaptation should show, compare with the plain model. That finds any cause of doing nothing."""
        if self.checked or self.statistics.gate < 0.5 or self.mentored or self.name != "gold":
            return
        if self.learner and self.learner.awaits_first_step:
            return
        self.checked = True
        with self.source_weights(), torch.random.fork_rng(devices=[]):
            plain = self.network(images).features
        if (features - plain).norm() <= LEAST_EFFECT * plain.norm():
            logger.warning(CANNOT_ACT)
            self.events.append(CANNOT_ACT)

    def infer(self, images: Tensor) -> Tensor:
        seen, report = self.look(images)
        mixed = any(report.sound) and not all(report.sound)
        return self.apart(images, report.sound, SegmentationGold.infer) if mixed else seen.output.logits

    @property
    def taught(self) -> bool:
        """Whether the lesson was on for the last frame."""
        return bool(self.lesson and self.statistics.current) and self.statistics.gate == 1

    def weights(self, taught: bool) -> AbstractContextManager[None]:
        return substituted(self._taught_parameters, self.lesson.values()) if taught else nullcontext()

    @contextmanager
    def predicting_weights(self) -> Iterator[None]:
        with self.weights(self.taught), self.statistics.fixed():
            yield

    def on_windows(self, windows: Callable[[], Sequence[Tensor]]) -> AbstractContextManager[None]:
        if self.frozen:
            return super().on_windows(windows)
        parts = windows()
        if len(parts[0]) > 1:
            sound = torch.stack([~self.frame.faults(part).any(1) for part in parts]).any(0)
            parts = [part[sound] for part in parts] if sound.any() else parts
        return self.statistics.judged_on(parts)

    def compile(self) -> None:
        compiled = torch.compile(self._see, fullgraph=True, dynamic=False)
        # Always masked, so that the first still pixel doesn't compile it again.
        self.see = lambda images, state, by_row, masked: compiled(images, state, by_row, True)

    def signals(self) -> dict[str, Any]:
        camera, adapter = self.statistics, self.frame.adapter
        own = adapter.signals(camera.state["adapter"]) if adapter and "adapter" in camera.state else {}
        return super().signals() | own | ({"still": camera.still} if camera.gated else {})

    def trainable_share(self) -> float:
        stepped = self.frame.adapter.rank**2 if self.frame.adapter else 0
        return super().trainable_share() + 100 * stepped / sum(each.numel() for each in self._borrowed.parameters)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.settings.budget is None and not self.lesson and bool(state.get("learner")) != bool(self.learner):
            # Backward passes were once the default, and a state of that time goes on with them.
            if self.learner:
                state = state | {name: self._start[name] for name in ("trained", "optimizer", "learner")}
            else:
                self.reset()
                with self._running():
                    self._learn_backward(RELEASED_BUDGET)
                self._start = self.state_dict()
        # Once on, it stays on: all cameras share the frame, and one of them may start anew.
        released = self.as_released or state.get("as_released", "parts" not in state["statistics"])
        as_shipped = all(getattr(self.settings, name) == getattr(FrameSettings, name) for name in RELEASED_CORRECTION)
        if as_shipped and not self.source.calibration:
            settings = replace(self.settings, **RELEASED_CORRECTION) if released else self.settings
            if settings != self.frame.settings:
                self.frame.settings, self.frame.tracker, self.frame.layers = settings, None, None
        super().load_state_dict(state | {"as_released": released})
        self.take_up(self.statistics)
