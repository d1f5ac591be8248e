from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gold_seg.core.guard import INPUT_FAULTS, class_shares, input_faults
from gold_seg.core.network import Output
from gold_seg.core.normalization import Moments
from gold_seg.core.statistics.stream import FrameStatistics
from gold_seg.core.statistics.tracking import SCALARS
from gold_seg.core.subspace.tracking import GoldenSubspace
from gold_seg.methods.base import Method
from gold_seg.methods.gold.confidence import ConfidenceLearner
from gold_seg.methods.gold.consistency import CLASSIFICATION, ConsistencyLearner
from gold_seg.methods.gold.learner import Learner
from gold_seg.methods.gold.settings import GoldSettings

LEARNERS: dict[str, type[Learner]] = {"confidence": ConfidenceLearner, "consistency": ConsistencyLearner}
#: One image's weight in the running class shares.
SHARE_MOMENTUM = {"segmentation": 0.3, "classification": 0.02}
#: A collapse is one class above this share, where the source weights give it less by the margin.
COLLAPSE_SHARE, COLLAPSE_MARGIN = 0.8, 0.2
#: Asking the source weights costs a pass, and a scene may really be of one class.
STEPS_BETWEEN_CHECKS = 10


class Seen(NamedTuple):
    """A pass that has changed nothing yet. `report` is all that the host needs to know of it, so that a GPU is waited
    for once: the input's faults, the logits' sum, the largest running class share, and the tracker's scalars.
    """

    output: Output
    shares: Tensor
    running_shares: Tensor
    report: Tensor
    state: Tensor
    lent: list[Moments]


class Gold(Method):
    name = "gold"
    Settings = GoldSettings
    task_defaults = {"classification": CLASSIFICATION}
    stateful = ("subspace", "learner", "shares", "next_check")
    as_before = {"depth": 1e6, "steady_jump": 1e6}
    takes_calibration = True
    statistics: Any

    def setup(self) -> None:
        settings, classifier = self.settings, self.network.classifier
        kind = LEARNERS[settings.learner]
        self.statistics = kind.statistics_for(self)
        self.on_frames = isinstance(self.statistics, FrameStatistics)
        # Directions past the classifier's own rank can't move a logit.
        rank = min(settings.rank, len(classifier.rows().flatten(0, 1))) if classifier.linear else settings.rank
        self.subspace = GoldenSubspace(classifier, settings, rank, full=True)
        self.adapter = self.subspace.adapter
        self.learner: Learner | None = None
        if settings.budget > kind.least_budget:
            self.learner = kind(self, self.statistics, self.subspace)
            self.optimizer = self.learner.optimizer
        self.shares: Tensor | None = None
        self.next_check = 0
        self.updated = False
        self._see_frame: Callable[..., Seen] = self.see_frame

    def adapt(self, images: Tensor) -> Tensor:
        self.updated = False
        if self.on_frames:
            seen = self._see_frame(images, self.statistics.prepare(images), self.shares)
            report = seen.report.tolist()
        elif not any(report := input_faults(self.network, images).tolist()):
            seen = self._see_batch(images)
            report = seen.report.tolist()
        if fault := next((name for name, found in zip(INPUT_FAULTS, report, strict=False) if found), None):
            self.events.append(f"The input is {fault}, so nothing was learnt from it.")
            return seen.output.logits if self.on_frames and fault != "not finite" else self._predict_as_is(images)
        total, leading_share, *scalars = report[len(INPUT_FAULTS) :]
        if not abs(total) < torch.inf:
            self._start_over("The prediction was not finite")
            return self._predict_as_is(images)

        if self.on_frames:
            self.statistics.keep(seen.state, seen.lent, scalars)
        self.shares = seen.running_shares
        if self.learner:
            self.then(partial(self._learn, self.learner, images, seen, leading_share))
        return seen.output.logits

    def infer(self, images: Tensor) -> Tensor:
        if self.on_frames:
            return self._see_frame(images, self.statistics.prepare(images), self.shares).output.logits
        faulty = input_faults(self.network, images).any()
        return self._predict_as_is(images) if faulty else self._predict(images, learning=False).logits

    def predicting_weights(self) -> AbstractContextManager[None]:
        return self.statistics.held() if self.on_frames else nullcontext()

    def on_windows(self, windows: Callable[[], Sequence[Tensor]]) -> AbstractContextManager[None]:
        return self.statistics.judged_on(windows()) if self.on_frames and not self.frozen else nullcontext()

    def compile(self) -> None:
        if self.on_frames:
            self._see_frame = torch.compile(self.see_frame, fullgraph=True, dynamic=False)
        else:
            super().compile()

    def signals(self) -> dict[str, Any]:
        shift, gate = float(self.statistics.shift), float(self.statistics.gate)
        measured = {"shift": shift, "gate": gate, "share": self.settings.stream_share * gate}
        return (measured if self.statistics.first else {}) | {"updated": self.updated} | self.subspace.signals()

    @torch.no_grad()
    def see_frame(self, images: Tensor, state: Tensor, shares: Tensor | None) -> Seen:
        faults = input_faults(self.network, images)
        run = partial(self.network, adapter=self.adapter if self.learner else None)
        output, state, lent = self.statistics.tracked(run, images, state, ~faults.any())
        return self._seen(output, shares, faults, state, lent)

    def _see_batch(self, images: Tensor) -> Seen:
        faults, state = images.new_zeros(len(INPUT_FAULTS)), images.new_zeros(0)
        return self._seen(self._predict(images, learning=True), self.shares, faults, state, [])

    def _seen(self, output: Output, before: Tensor | None, faults: Tensor, state: Tensor, lent: list[Moments]) -> Seen:
        logits = output.logits.detach()
        shares = class_shares(logits)
        momentum = 1 - (1 - SHARE_MOMENTUM[self.network.task]) ** len(logits)
        running = shares if before is None else before.lerp(shares, momentum)
        report = torch.cat([faults, torch.stack([logits.sum(), running.max()]), state[-SCALARS:]])
        return Seen(output, shares, running, report, state, lent)

    def _predict(self, images: Tensor, learning: bool) -> Output:
        if self.learner:
            return self.learner.predict(images, learning)
        with torch.no_grad():
            return self.network(images)

    @torch.no_grad()
    def _predict_as_is(self, images: Tensor) -> Tensor:
        with self.statistics.held():
            return self.network(images, self.adapter).logits

    def _learn(self, learner: Learner, images: Tensor, seen: Seen, leading_share: float) -> None:
        self.updated = learner.learn(images, seen.output, seen.running_shares)
        if self.steps < self.next_check or leading_share < COLLAPSE_SHARE:
            return
        self.next_check = self.steps + STEPS_BETWEEN_CHECKS
        leader = int(seen.running_shares.argmax())
        with self.source_weights(), self.predicting_weights():
            own_share = class_shares(self.network(images).logits)[leader]
        if seen.shares[leader] - own_share > COLLAPSE_MARGIN:
            self._start_over(f"Predictions collapsed toward class {leader} ({leading_share:.0%} of them)")

    def _start_over(self, cause: str) -> None:
        steps = self.steps
        self.reset()
        self.steps = steps
        self.events.append(f"{cause}, so the model went back to its source state.")
