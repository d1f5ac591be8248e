"""Learning from the prediction itself: cheap, and sound where a frame holds thousands of samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gold_seg.core.classifier import as_samples
from gold_seg.core.learning.losses import entropy, soft_likelihood_ratio
from gold_seg.core.learning.teacher import pull
from gold_seg.core.network import Output
from gold_seg.core.normalization import NORM_LAYERS
from gold_seg.core.statistics.batches import StreamStatistics
from gold_seg.core.subspace.tracking import GoldenSubspace
from gold_seg.methods.base import Method
from gold_seg.methods.gold.learner import Learner
from gold_seg.settings import require_range

#: At or below the first budget nothing is learnt by gradient.
GRADIENT_FREE, USUAL_BUDGET = 1.15, 1.5
#: In plain passes: a backward pass to the norm layers, and a forward pass.
BACKWARD_COST, FORWARD_COST = 1.2, 1.1
#: With the gate shut, what was learnt halves with every frame.
RELAXATION = 0.5
#: Some backbones take only multiples of their stride.
STRIDE = 32


@dataclass
class ConfidenceSettings:
    #: The share of the way back to the source after each step, of the network and of S.
    pull_back: float = 0.06
    subspace_pull_back: float = 0.02
    #: A pixel weighs its predicted class's running share to the power −balance.
    balance: float = 0.5
    #: A larger frame takes its step on a strip of this many pixels, which bounds memory and latency.
    step_pixels: int = 200_000

    def __post_init__(self) -> None:
        require_range(self, 1, math.inf, "step_pixels")
        require_range(self, 0, 1, "pull_back", "subspace_pull_back", "balance")


class ConfidenceLearner(Learner):
    """Sharpens predictions, class-balanced: S on every frame, and the norm layers when the budget allows."""

    least_budget = GRADIENT_FREE

    def __init__(self, method: Method, statistics: StreamStatistics, subspace: GoldenSubspace) -> None:
        super().__init__(method, statistics, subspace)
        modules = [module for module in self.network.model.modules() if isinstance(module, NORM_LAYERS)]
        layers = [own for module in modules if (own := list(module.parameters(recurse=False)))]
        self.parameters = method.train(parameter for layer in layers for parameter in layer)
        # Steps are relative to a layer's scale, and smaller in a deeper network, so one rate suits many models.
        rate = self.settings.lr / math.sqrt(max(1, len(layers)))
        self.rates = [rate * layer[0].abs().mean().item() for layer in layers]
        groups: list[dict[str, Any]] = [{"params": layer} for layer in layers]
        groups.append({"params": [self.adapter.scale], "lr": self.settings.subspace_lr, "betas": (0.9, 0.999)})
        self.optimizer = torch.optim.Adam(groups, betas=(0.5, 0.999))
        self.credit = BACKWARD_COST

    def predict(self, images: Tensor, learning: bool) -> Output:
        # A step on the whole frame shares its forward pass with the prediction.
        shared = learning and self._strip_area(images) == 1 and self.statistics.gate > 0 and self._affordable(images)
        with torch.set_grad_enabled(shared):
            return self.network(images, self.adapter)

    def learn(self, images: Tensor, output: Output, shares: Tensor) -> bool:
        settings, gate = self.settings, self.statistics.gate
        whole = self._strip_area(images) == 1
        stepping = gate > 0 and self._affordable(images) and (output.logits.requires_grad or not whole)
        step_size = self._step_size(images) if stepping else 0.0
        if stepping:
            for group, rate in zip(self.optimizer.param_groups[:-1], self.rates, strict=True):
                group["lr"] = rate * step_size
            logits = output.logits if whole else self._strip_logits(images)
            self._loss(soft_likelihood_ratio, logits, shares).backward(inputs=self.parameters)
            self.credit -= self._step_cost(images)
        if gate > 0 and self.adapter.scale.requires_grad:
            # The features are given, so this needs no backward pass through the network.
            self._loss(entropy, self.network.classifier(output.features.detach(), self.adapter), shares).backward()
        self.apply_gradients()
        self.subspace.observe(output.features, output.logits)
        income = settings.budget - GRADIENT_FREE
        self.credit = min(self.credit, self._step_cost(images)) + income

        relaxation = RELAXATION * (1 - gate) ** 2
        pull(self.parameters, self.method.originals.values(), max(relaxation, settings.pull_back * step_size))
        self.adapter.scale.data *= 1 - max(relaxation, settings.subspace_pull_back)
        return stepping

    def _loss(self, measure: Callable[[Tensor], Tensor], logits: Tensor, shares: Tensor) -> Tensor:
        samples = as_samples(logits[..., ::2, ::2] if logits.dim() == 4 else logits).float()
        weights = (shares + 1e-4).pow(-self.settings.balance)[samples.max(1).indices]
        return (weights * measure(samples)).sum() / weights.sum()

    def _affordable(self, images: Tensor) -> bool:
        return bool(self.parameters) and self.credit >= self._step_cost(images)

    def _step_size(self, images: Tensor) -> float:
        """A budget above the default buys more and smaller steps, not more drift."""
        cost = self._step_cost(images)
        usual, actual = (min(cost, budget - GRADIENT_FREE) for budget in (USUAL_BUDGET, self.settings.budget))
        return usual / max(usual, actual)

    def _step_cost(self, images: Tensor) -> float:
        area = self._strip_area(images)
        return BACKWARD_COST if area == 1 else area * (FORWARD_COST + BACKWARD_COST)

    def _strip_area(self, images: Tensor) -> float:
        return self._strip_width(images) / images.shape[3]

    def _strip_width(self, images: Tensor) -> int:
        height, width = images.shape[2:]
        if height * width <= self.settings.step_pixels:
            return width
        return (
            min(width // 2, STRIDE * max(4, self.settings.step_pixels // (height * STRIDE))) // STRIDE * STRIDE or width
        )

    def _strip_logits(self, images: Tensor) -> Tensor:
        """A strip of full height, because what a pixel shows depends on how high up it is."""
        width = self._strip_width(images)
        left = int(torch.randint(images.shape[3] - width + 1, ()))
        with self.statistics.held():
            return self.network(images[..., left : left + width], self.adapter).logits
