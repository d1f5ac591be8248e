"""What `gold` has in both tasks: the adapter, and the guard against bad input and collapse."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from gold_seg.core.guard import INPUT_FAULTS, all_finite, class_shares
from gold_seg.core.network import Task
from gold_seg.gated.camera import Camera
from gold_seg.gated.classification.statistics import StreamStatistics
from gold_seg.gold.adapter import SubspaceAdapter
from gold_seg.gold.subspace import full_subspace
from gold_seg.methods.base import Method

#: One image's weight in the running class frequencies.
FREQUENCY_MOMENTUM = {"segmentation": 0.3, "classification": 0.02}
#: A collapse is one class above this frequency, where the source weights give it less by the margin.
COLLAPSE_FREQUENCY, COLLAPSE_MARGIN = 0.8, 0.2
#: Asking the source weights costs a pass, and a scene may really be of one class.
STEPS_BETWEEN_CHECKS = 10


class Frequencies(NamedTuple):
    """How often each class is predicted, (C,): in the latest batch, and in a running mean that includes it."""

    latest: Tensor
    running: Tensor


class Gold(Method):
    """The name stands for one subclass in each task."""

    name = "gold"
    stateful: ClassVar[tuple[str, ...]] = ("subspace", "learner", "shares", "next_check")
    of_last_step = (*Method.of_last_step, "updated")
    statistics: Camera | StreamStatistics
    adapter: SubspaceAdapter

    @classmethod
    def for_task(cls, task: Task) -> type[Method]:
        return cls if cls.tasks == (task,) else next(kind for kind in Gold.__subclasses__() if kind.tasks == (task,))

    def setup(self) -> None:
        self.subspace = full_subspace(self.network.classifier, self.settings)
        self.adapter = self.subspace.adapter
        #: The running class frequencies, and the step from which a collapse is looked for again.
        self.shares: Tensor | None = None
        self.next_check = 0
        #: Whether the network took a gradient step on the last batch.
        self.updated = False

    def signals(self) -> dict[str, Any]:
        shift, gate = float(self.statistics.shift), float(self.statistics.gate)
        measured = {"shift": shift, "gate": gate, "share": self.settings.stream_share * gate}
        return (measured if self.statistics.gated else {}) | {"updated": self.updated} | self.subspace.signals()

    def frequencies(self, logits: Tensor, before: Tensor | None) -> Frequencies:
        latest = class_shares(logits)
        momentum = 1 - (1 - FREQUENCY_MOMENTUM[self.network.task]) ** len(logits)
        return Frequencies(latest, latest if before is None else before.lerp(latest, momentum))

    def report_fault(self, found: Sequence[float], row: int | None = None) -> str | None:
        """The first of `INPUT_FAULTS` that was found in the input, or in one `row` of it, if any."""
        fault = next((name for name, present in zip(INPUT_FAULTS, found, strict=True) if present), None)
        if fault:
            what = "The input" if row is None else f"Image {row} of the batch"
            self.events.append(f"{what} is {fault}, so nothing was learnt from it.")
        return fault

    @torch.no_grad()
    def predict_as_is(self, images: Tensor) -> Tensor:
        with self.predicting_weights(), self.statistics.fixed():
            return self.network(images, self.adapter).logits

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

    def start_over(self, cause: str) -> None:
        steps = self.steps
        self.reset()
        self.steps = steps
        self.events.append(f"{cause}, so the model went back to its source state.")
