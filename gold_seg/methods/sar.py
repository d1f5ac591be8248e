"""SAR (Niu et al., ICLR 2023): sharpness-aware entropy on reliable samples, and a reset when it collapses."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from gold_seg.core.learning.losses import entropy
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.normalization import build_statistics
from gold_seg.gold.teacher import pull
from gold_seg.methods.base import Method
from gold_seg.methods.parts import TOP_LAYERS, BaselineSettings, norm_parameters_except
from gold_seg.settings import Count, Fraction, NonNegative

LOSS_MOMENTUM = 0.9


@dataclass
class SarSettings(BaselineSettings):
    optimizer: Literal["adam", "sgd"] = "sgd"
    #: A sample is reliable below this fraction of the largest entropy, log C.
    entropy_margin: Fraction = 0.4
    #: The paper's ρ: how far uphill the gradient is taken.
    radius: NonNegative = 0.05
    #: The model has collapsed when the running mean of its loss is below this.
    reset_below: NonNegative = 0.2
    #: Patterns of the parameters that stay.
    frozen: tuple[str, ...] = TOP_LAYERS
    #: `lr` is for batches of this size or more. If the first is smaller, the rate shrinks in proportion.
    full_batch: Count = 32


class Sar(Method):
    name = "sar"
    Settings = SarSettings
    # The authors' 0.2 is for 1,000 classes. A healthy segmentor is below it, and would be reset at every frame.
    task_defaults = {"segmentation": {"lr": 2.5e-4, "reset_below": 0.07, "full_batch": 1}}
    stateful = ("mean_loss", "recoveries")

    def setup(self) -> None:
        model = self.network.model
        self.statistics = build_statistics(model, self.settings)
        self.optimizer = build_optimizer(
            self.make_trainable(norm_parameters_except(model, self.settings.frozen)), self.settings
        )
        self.mean_loss: float | None = None
        self.recoveries = 0

    def adapt(self, images: Tensor) -> Tensor:
        assert self.optimizer is not None
        if not self.steps:
            # The authors double the rate of a single image.
            self.optimizer.param_groups[0]["lr"] *= min(1, max(len(images), 2) / self.settings.full_batch)
        logits = self.network(images).logits
        margin = self.settings.entropy_margin * math.log(logits.shape[1])
        entropies = entropy(logits)
        reliable = entropies < margin
        if not reliable.any():
            return logits

        here = self.climb(entropies[reliable].mean())
        try:
            entropies = entropy(self.network(images).logits)
            reliable = reliable & (entropies < margin)
            if not reliable.any():
                return logits
            loss = entropies[reliable].mean()
            loss.backward()
        finally:
            self.move_to(here)
        self.optimizer.step()
        self.optimizer.zero_grad()
        self.watch(loss.item())
        return logits

    def climb(self, loss: Tensor) -> list[Tensor]:
        """Move to where `loss` is highest within the radius, to first order. Returns the values before."""
        parameters = list(self.trained.values())
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        length = torch.nn.utils.get_total_norm(gradients).item()
        with torch.no_grad():
            before = [parameter.clone() for parameter in parameters]
            torch._foreach_add_(list[Tensor](parameters), gradients, alpha=self.settings.radius / (length + 1e-12))
        return before

    def move_to(self, values: list[Tensor]) -> None:
        pull(self.trained.values(), values, 1.0)

    def watch(self, loss: float) -> None:
        assert self.optimizer is not None
        self.mean_loss = loss if self.mean_loss is None else loss + LOSS_MOMENTUM * (self.mean_loss - loss)
        if self.mean_loss < self.settings.reset_below:
            self.move_to(list(self.originals.values()))
            self.optimizer.state.clear()
            self.mean_loss = None
            self.recoveries += 1

    def signals(self) -> dict[str, Any]:
        return {"recoveries": self.recoveries}
