"""`gold` in classification, where one image is one sample, so the model learns from augmented views."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor

from gold_seg.core.guard import all_finite, class_shares, input_faults
from gold_seg.core.network import Output
from gold_seg.gated.base import Gold
from gold_seg.gated.classification.collapse import (
    COLLAPSE_FREQUENCY,
    COLLAPSE_MARGIN,
    STEPS_BETWEEN_CHECKS,
    Frequencies,
    frequencies_of,
)
from gold_seg.gated.classification.learner import ConsistencyLearner
from gold_seg.gated.classification.statistics import StreamStatistics
from gold_seg.gated.settings import StreamSettings
from gold_seg.gold.adapter import SubspaceAdapter
from gold_seg.gold.subspace import GoldenSubspace, SubspaceSettings, effective_rank
from gold_seg.settings import Fraction, NonNegative

#: While the scout answers, what was learnt halves in this many images.
HALF_LIFE = 500


@dataclass
class ClassificationSettings(StreamSettings, SubspaceSettings):
    #: The cost to aim for, in plain forward passes. It sets how many of the images the network learns from.
    budget: Annotated[float, Field(ge=1)] = 3.3
    lr: NonNegative = 7e-4
    subspace_lr: NonNegative = 1e-3
    #: The images in one step, and whether to mirror them until that proves unsafe.
    step_images: Annotated[int, Field(ge=2)] = 48
    mirror: bool = True
    teacher_momentum: Fraction = 0.999
    #: "auto" is all weights in a model with BatchNorm and at most 100 classes, and the norm layers in any other.
    trains: Literal["auto", "all", "norm"] = "auto"
    #: Predictions that repeat more than this above chance are not of mixed classes. With 1, all count as mixed.
    mixed_below: Fraction = 0.05
    #: Whether the images before one count toward its class, while classes come in runs.
    run_prior: bool = True
    # The bases' settings whose defaults differ from segmentation's.
    agop_rate: Fraction = 0.1
    stream_share: Fraction = 1.0
    prior_images: NonNegative = 8.0
    first_momentum: Annotated[float, Field(ge=1e-6, le=1)] = 0.015
    last_momentum: Annotated[float, Field(ge=1e-6, le=1)] = 0.015
    gate_start: NonNegative = 0.12
    gate_full: float = 0.2
    restart_shift: NonNegative | None = None


class ClassificationGold(Gold):
    summary = "which is GOLD's adapter with a gate and an EMA teacher (the paper's own is gold-paper)"
    Settings = ClassificationSettings
    tasks = ("classification",)
    statistics: StreamStatistics
    adapter: SubspaceAdapter
    stateful = ("subspace", "learner", "shares", "next_check")

    def setup(self) -> None:
        classifier, settings = self.network.classifier, self.settings
        self.subspace = GoldenSubspace(classifier, settings, effective_rank(classifier, settings), full=True)
        self.adapter = self.subspace.adapter
        #: The running class frequencies, and the step from which a collapse is looked for again.
        self.shares: Tensor | None = None
        self.next_check = 0
        #: Whether the network took a gradient step on the last batch.
        self.updated = False
        self.statistics = StreamStatistics(self.network.model, settings)
        self.learner = ConsistencyLearner(self)
        self.optimizer = self.learner.optimizer

    def signals(self) -> dict[str, Any]:
        shift, gate = float(self.statistics.shift), float(self.statistics.gate)
        measured = {"shift": shift, "gate": gate, "share": self.settings.stream_share * gate}
        return (measured if self.statistics.gated else {}) | {"updated": self.updated} | self.subspace.signals()

    def adapt(self, images: Tensor) -> Tensor:
        self.updated = False
        if self.report_fault(input_faults(self.network, images).tolist()):
            return self.predict_as_is(images)
        output = self.learner.predict(images, learning=True)
        frequencies = frequencies_of(output.logits, self.shares)
        total, highest = torch.stack([output.logits.sum(), frequencies.running.max()]).tolist()
        if not math.isfinite(total):
            self.start_over("The prediction was not finite")
            return self.predict_as_is(images)
        self.shares = frequencies.running
        self.learn(images, output, frequencies, highest)
        return output.logits

    def learn(self, images: Tensor, output: Output, frequencies: Frequencies, highest_frequency: float) -> None:
        if self.learner.scout.handed_over:
            self.updated = self.learner.learn(images, output)
            self.undo_collapse(images, frequencies, highest_frequency)
        else:
            self.learner.fade(1 - 0.5 ** (len(images) / HALF_LIFE))
            # The source weights can't collapse. The student is checked as soon as it answers again.
            self.next_check = self.steps + 1

    def infer(self, images: Tensor) -> Tensor:
        if input_faults(self.network, images).any():
            return self.predict_as_is(images)
        return self.learner.predict(images, learning=False).logits

    def apply_gradients(self) -> None:
        assert self.optimizer is not None
        gradients = [each.grad for group in self.optimizer.param_groups for each in group["params"]]
        if all_finite([gradient for gradient in gradients if gradient is not None]):
            self.optimizer.step()
        else:
            self.events.append("A gradient was not finite, so its step was left out.")
        self.optimizer.zero_grad()

    def undo_collapse(self, images: Tensor, frequencies: Frequencies, highest: float) -> None:
        """`highest` is the largest running frequency, which the caller has fetched from the device."""
        if self.steps < self.next_check or highest < COLLAPSE_FREQUENCY:
            return
        self.next_check = self.steps + STEPS_BETWEEN_CHECKS
        leader = int(frequencies.running.argmax())
        with self.source_weights(), self.predicting_weights():
            at_source = class_shares(self.network(images).logits)[leader]
        if frequencies.latest[leader] - at_source > COLLAPSE_MARGIN:
            self.start_over(f"Predictions collapsed toward class {leader} ({highest:.0%} of them)")
