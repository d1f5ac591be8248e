"""What `gold` has in both tasks: its name, and the guard against bad input."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gold_seg.core.guard import INPUT_FAULTS
from gold_seg.core.network import Task
from gold_seg.core.normalization import Statistics
from gold_seg.methods.base import Method


class Gold(Method):
    """The name stands for one subclass in each task."""

    name = "gold"
    statistics: Statistics

    @classmethod
    def for_task(cls, task: Task) -> type[Method]:
        return cls if cls.tasks == (task,) else next(kind for kind in Gold.__subclasses__() if kind.tasks == (task,))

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

    def start_over(self, cause: str) -> None:
        steps = self.steps
        self.reset()
        self.steps = steps
        self.events.append(f"{cause}, so the model went back to its source state.")
