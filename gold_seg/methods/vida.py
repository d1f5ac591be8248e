"""ViDA (Liu et al., ICLR 2024): a low-rank and a high-rank adapter beside each layer, weighed by uncertainty."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor, nn

from gold_seg.core.learning.losses import cross_entropy
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.normalization import Statistics, build_statistics
from gold_seg.errors import UserError
from gold_seg.gold.teacher import Teacher
from gold_seg.methods.base import Method
from gold_seg.methods.parts import BaselineSettings, strongly_augmented
from gold_seg.settings import Count, Fraction, NonNegative

UNCERTAINTY_SCALE = 0.1


@dataclass
class VidaSettings(BaselineSettings):
    lr: NonNegative = 1e-4
    adapter_lr: NonNegative = 1e-5
    low_rank: Count = 1
    high_rank: Count = 128
    teacher_momentum: Fraction = 0.999
    adapter_momentum: Fraction = 0.999
    views: Annotated[int, Field(ge=2)] = 10
    #: From this uncertainty on, the high-rank adapters gain weight. Below it the low-rank ones do.
    threshold: NonNegative = 0.05
    restore: Fraction = 0.1


class Branch(nn.Module):
    """A linear adapter of one rank, as the change that it makes to a layer's weight."""

    def __init__(self, weight: Tensor, rank: int) -> None:
        super().__init__()
        self.down = nn.Parameter((torch.randn(rank, weight[0].numel()) / rank**2).to(weight))
        self.up = nn.Parameter(weight.new_zeros(len(weight), rank))

    def forward(self) -> Tensor:
        return self.up @ self.down


class Vida(Method):
    name = "vida"
    Settings = VidaSettings
    tasks = ("classification",)
    stateful = ("low", "high", "teacher", "adapter_teacher", "tilt", "starts")
    statistics: Statistics

    def setup(self) -> None:
        settings, model = self.settings, self.network.model
        self.layers = [layer for layer in adapted_layers(model) if layer is not self.network.classifier.module]
        if not self.layers:
            raise UserError("The method 'vida' adapts attention or convolution layers, and the model has none.")
        self.low = nn.ModuleList(Branch(layer.weight, settings.low_rank) for layer in self.layers)
        self.high = nn.ModuleList(Branch(layer.weight, settings.high_rank) for layer in self.layers)
        self.added = [*self.low.parameters(), *self.high.parameters()]
        self.starts = [parameter.detach().clone() for parameter in self.added]
        self.statistics = build_statistics(model, self.settings)
        parameters = self.make_trainable(model.parameters())
        self.optimizer = build_optimizer(parameters, settings)
        self.optimizer.add_param_group({"params": self.added, "lr": settings.adapter_lr})
        self.teacher = Teacher(parameters, settings.teacher_momentum)
        self.adapter_teacher = Teacher(self.added, settings.adapter_momentum)
        #: The high-rank adapters count 1 + tilt times, and the low-rank ones 1 − tilt times.
        self.tilt = 0.0

    def adapt(self, images: Tensor) -> Tensor:
        self.statistics.pending.clear()
        self.tilt = self.allot(images)
        self.statistics.expect_batch()
        with self.predicting_weights():
            target = self.network(images).logits
        with self.merged(self.tilt):
            self.descend(cross_entropy(self.network(images).logits, target).mean())
        self.teacher.update()
        self.adapter_teacher.update()
        self.restore_at_random()
        return target

    def infer(self, images: Tensor) -> Tensor:
        with self.predicting_weights(self.allot(images)):
            return self.network(images).logits

    def allot(self, images: Tensor) -> float:
        """The tilt for this batch, from how much the teacher's logits vary over views of it."""
        with self.predicting_weights():
            views = [self.network(strongly_augmented(self.network, images)).logits for _ in range(self.settings.views)]
        uncertainty = UNCERTAINTY_SCALE * torch.stack(views).float().var(0).mean().item()
        return uncertainty if uncertainty >= self.settings.threshold else -uncertainty

    @contextmanager
    def predicting_weights(self, tilt: float | None = None) -> Iterator[None]:
        with self.teacher.applied(), self.adapter_teacher.applied(), self.merged(self.tilt if tilt is None else tilt):
            yield

    @contextmanager
    def merged(self, tilt: float) -> Iterator[None]:
        """The adapters are linear, so they are added to the weights once and cost nothing per image."""
        own = [layer.weight for layer in self.layers]
        try:
            for layer, weight, low, high in zip(self.layers, own, self.low, self.high, strict=True):
                layer._parameters["weight"] = weight + ((1 - tilt) * low() + (1 + tilt) * high()).view(weight.shape)
            yield
        finally:
            for layer, weight in zip(self.layers, own, strict=True):
                layer._parameters["weight"] = weight

    @torch.no_grad()
    def restore_at_random(self) -> None:
        starts = [*self.originals.values(), *self.starts]
        for parameter, start in zip([*self.trained.values(), *self.added], starts, strict=True):
            chosen = (torch.rand(parameter.shape) < self.settings.restore).to(parameter.device)
            parameter.copy_(torch.where(chosen, start, parameter))

    def signals(self) -> dict[str, Any]:
        return {"uncertainty": abs(self.tilt)}


def adapted_layers(model: nn.Module) -> list[Any]:
    """The linear layers of attention blocks, as in the authors' code, or in a model with none its convolutions."""
    attention = [module for module in model.modules() if "Attention" in type(module).__name__]
    layers: list[nn.Module] = [each for block in attention for each in block.modules() if isinstance(each, nn.Linear)]
    layers = layers or [module for module in model.modules() if isinstance(module, nn.Conv2d) and module.groups == 1]
    return [layer for layer in dict.fromkeys(layers) if "weight" in layer._parameters]
