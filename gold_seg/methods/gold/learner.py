from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from gold_seg.core.guard import all_finite
from gold_seg.core.network import Output
from gold_seg.core.state import Stateful
from gold_seg.core.statistics.batches import StreamStatistics
from gold_seg.core.subspace.tracking import GoldenSubspace
from gold_seg.methods.base import Method


class Learner(Stateful, ABC):
    """The part of `gold` that learns by gradient, as often as the budget allows.

    Its costs are constants, not timings, so that a run is repeatable.
    """

    stateful: ClassVar[tuple[str, ...]] = ("credit",)
    #: At or below this budget the learner is left out, and the statistics alone adapt.
    least_budget: ClassVar[float]
    optimizer: torch.optim.Optimizer

    def __init__(self, method: Method, statistics: Any, subspace: GoldenSubspace) -> None:
        self.method, self.network, self.settings = method, method.network, method.settings
        self.statistics, self.subspace, self.adapter = statistics, subspace, subspace.adapter
        self.credit = 0.0

    @staticmethod
    def statistics_for(method: Method) -> Any:
        return StreamStatistics(method.network.model, method.settings)

    def predict(self, images: Tensor, learning: bool) -> Output:
        """With `learning`, this is the stream's next batch, and `learn` follows."""
        return self.network(images, self.adapter)

    @abstractmethod
    def learn(self, images: Tensor, output: Output, shares: Tensor) -> bool:
        """`shares` are the classes' running shares of the predictions. Returns whether the network took a step."""

    def apply_gradients(self) -> None:
        gradients = [each.grad for group in self.optimizer.param_groups for each in group["params"]]
        if all_finite([gradient for gradient in gradients if gradient is not None]):
            self.optimizer.step()
        else:
            self.method.events.append("A gradient was not finite, so its step was left out.")
        self.optimizer.zero_grad()
