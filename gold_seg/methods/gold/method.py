from typing import Any

import torch
from torch import Tensor

from gold_seg.core.guard import class_shares, frame_fault
from gold_seg.core.network import Output
from gold_seg.core.statistics.batches import StreamStatistics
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


class Gold(Method):
    name = "gold"
    Settings = GoldSettings
    task_defaults = {"classification": CLASSIFICATION}
    stateful = ("subspace", "learner", "shares", "next_check")
    statistics: StreamStatistics

    def setup(self) -> None:
        settings, classifier = self.settings, self.network.classifier
        kind = LEARNERS[settings.learner]
        self.statistics = kind.statistics_for(self)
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

    def adapt(self, images: Tensor) -> Tensor:
        self.updated = False
        if fault := self._fault(images):
            self.events.append(f"The input is {fault}, so nothing was learnt from it.")
            return self._predict_as_is(images)
        output = self._predict(images, learning=True)
        if not output.logits.isfinite().all():
            self._start_over("The prediction was not finite")
            return self._predict_as_is(images)

        momentum = 1 - (1 - SHARE_MOMENTUM[self.network.task]) ** len(images)
        shares = class_shares(output.logits)
        self.shares = self.shares.lerp(shares, momentum) if self.shares is not None else shares
        if self.learner:
            self.updated = self.learner.learn(images, output, self.shares)
            self._watch_for_collapse(images, shares, self.shares)
        return output.logits

    def infer(self, images: Tensor) -> Tensor:
        return self._predict_as_is(images) if self._fault(images) else self._predict(images, learning=False).logits

    def signals(self) -> dict[str, Any]:
        gate = self.statistics.gate
        measured = {"shift": self.statistics.shift, "share": self.settings.stream_share * gate}
        return (measured if self.statistics.first else {}) | {"updated": self.updated} | self.subspace.signals()

    def _fault(self, images: Tensor) -> str | None:
        stride = max(1, min(images.shape[2:]) // 64)
        return (
            frame_fault(self.network.to_pixels(images[..., ::stride, ::stride]))
            if images.sum().isfinite()
            else "not finite"
        )

    def _predict(self, images: Tensor, learning: bool) -> Output:
        if self.learner:
            return self.learner.predict(images, learning)
        with torch.no_grad():
            return self.network(images)

    @torch.no_grad()
    def _predict_as_is(self, images: Tensor) -> Tensor:
        with self.statistics.held():
            return self.network(images, self.adapter).logits

    def _watch_for_collapse(self, images: Tensor, shares: Tensor, running_shares: Tensor) -> None:
        if self.steps < self.next_check or running_shares.max() < COLLAPSE_SHARE:
            return
        self.next_check = self.steps + STEPS_BETWEEN_CHECKS
        leader = int(running_shares.argmax())
        with self.source_weights():
            own_share = class_shares(self.network(images).logits)[leader]
        if shares[leader] - own_share > COLLAPSE_MARGIN:
            self._start_over(f"Predictions collapsed toward class {leader} ({running_shares[leader]:.0%} of them)")

    def _start_over(self, cause: str) -> None:
        steps = self.steps
        self.reset()
        self.steps = steps
        self.events.append(f"{cause}, so the model went back to its source state.")
