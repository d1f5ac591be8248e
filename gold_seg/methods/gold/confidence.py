"""Learning from the prediction itself: cheap, and sound where a frame holds thousands of samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gold_seg.core.classifier import as_samples
from gold_seg.core.guard import thinned
from gold_seg.core.learning.losses import entropy, soft_likelihood_ratio
from gold_seg.core.learning.strips import random_strip, strip_width
from gold_seg.core.learning.teacher import pull
from gold_seg.core.network import Output
from gold_seg.core.normalization import NORM_LAYERS
from gold_seg.core.statistics.stream import FrameStatistics
from gold_seg.core.subspace.tracking import GoldenSubspace
from gold_seg.errors import cause_of
from gold_seg.methods.base import Method
from gold_seg.methods.gold.learner import Learner
from gold_seg.settings import require_range

#: At or below the first budget nothing is learnt by gradient.
GRADIENT_FREE, USUAL_BUDGET = 1.15, 1.35
#: In plain passes: the prediction with its statistics, and a step on a whole frame.
PREDICTION_COST, STEP_COST = 1.04, 2.3
#: A narrower strip shows too little of the scene, so a smaller budget takes fewer steps instead.
LEAST_STRIP_SHARE = 1 / 2
#: S steps on this share of the features.
FEATURE_SHARE = 1 / 4
#: With the gate shut, what was learnt halves with every frame.
RELAXATION = 0.5
#: A model with no gate also steps on clean frames, where the whole rate does harm.
UNGATED_RATE = 0.5


@dataclass
class ConfidenceSettings:
    #: The share of the way back to the source after each step, of the network and of S.
    pull_back: float = 0.06
    subspace_pull_back: float = 0.02
    #: A pixel weighs its predicted class's running share to the power −balance.
    balance: float = 0.5
    #: A strip has at most about this many pixels, whatever the budget, which bounds memory.
    step_pixels: int = 200_000

    def __post_init__(self) -> None:
        require_range(self, 1, math.inf, "step_pixels")
        require_range(self, 0, 1, "pull_back", "subspace_pull_back", "balance")


class ConfidenceLearner(Learner):
    """Sharpens predictions, class-balanced. It steps on strips, which bounds memory and the slowest frame."""

    least_budget = GRADIENT_FREE

    def __init__(self, method: Method, statistics: FrameStatistics, subspace: GoldenSubspace) -> None:
        super().__init__(method, statistics, subspace)
        modules = [module for module in self.network.model.modules() if isinstance(module, NORM_LAYERS)]
        layers = [own for module in modules if (own := list(module.parameters(recurse=False)))]
        self.parameters = method.train(parameter for layer in layers for parameter in layer)
        # Steps are relative to a layer's scale, and smaller in a deeper network, so one rate suits many models.
        rate = self.settings.lr / math.sqrt(max(1, len(layers)))
        groups: list[dict[str, Any]] = [{"params": own, "lr": rate * own[0].abs().mean().item()} for own in layers]
        groups.append({"params": [self.adapter.scale], "lr": self.settings.subspace_lr, "betas": (0.9, 0.999)})
        self.layers = [(module, own) for module in modules if (own := list(module.parameters(recurse=False)))]
        self.rates = [group["lr"] for group in groups]
        self.optimizer = torch.optim.Adam(groups, betas=(0.5, 0.999), foreach=True)
        #: The narrowest strip that the model has not refused, or None if it takes no step at all.
        self.least_width: int | None = 0 if self.parameters and self.settings.lr else None

    @staticmethod
    def statistics_for(method: Method) -> FrameStatistics:
        return FrameStatistics(method.network, method.settings, method.source.calibration)

    def learn(self, images: Tensor, output: Output, shares: Tensor) -> bool:
        settings, gate, stepped = self.settings, self.statistics.gate, False
        if gate > 0:
            # What one scene teaches the network does harm in an unrelated one.
            self.credit += (settings.budget - PREDICTION_COST) * (self.statistics.steadiness > 0.5)
            stepped = self._step_network(images, shares)
            if self.adapter.scale.requires_grad and self.network.classifier.found:
                self._step_subspace(output.features, shares)
            for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
                group["lr"] = rate * (gate if self.statistics.first else UNGATED_RATE)
            self.apply_gradients()
            self.subspace.observe(thinned(output.features), thinned(output.logits))
        relaxation = RELAXATION * (1 - gate) ** 2
        pull(self.parameters, self.method.originals.values(), max(relaxation, settings.pull_back * stepped))
        self.adapter.scale.data *= 1 - max(relaxation, settings.subspace_pull_back)
        return stepped

    def _step_network(self, images: Tensor, shares: Tensor) -> bool:
        (height, whole), place = images.shape[2:], torch.rand(()).item()
        share = max(LEAST_STRIP_SHARE, (self.settings.budget - PREDICTION_COST) / STEP_COST)
        wanted = strip_width(whole, min(share, self.settings.step_pixels / (height * whole)))
        while self.least_width is not None:
            width = min(whole, max(wanted, self.least_width))
            cost = STEP_COST * width / whole
            if self.credit < cost:
                return False
            left = int(place * (whole - width + 1))
            try:
                with self.statistics.held():
                    logits = self.network(images[..., left : left + width], self.adapter).logits
                self._loss(soft_likelihood_ratio, logits, shares).backward(inputs=self._stepping())
            except Exception as error:  # some models pool over a fixed width, or take one size alone
                self.optimizer.zero_grad()
                self.least_width = 2 * width if width < whole else None
                if self.least_width is None:
                    self.method.events.append(
                        f"The model takes no gradient step, and adapts without: {cause_of(error)}"
                    )
            else:
                self.credit = min(self.credit - cost, cost)
                return True
        self.credit = 0.0
        return False

    def _stepping(self) -> list[Tensor]:
        """Deep layers would drift toward the commonest classes, unless they are BatchNorms that follow the stream."""
        layers = [layer for layer in self.statistics.surveyed or () if layer.depth >= self.settings.depth]
        deep = {layer.module for layer in layers if not (layer.is_batch_norm and layer.name in self.statistics.current)}
        return [each for module, own in self.layers if module not in deep for each in own]

    def _step_subspace(self, features: Tensor, shares: Tensor) -> None:
        """The features are given, so this needs no backward pass through the network."""
        if features.dim() == 4:
            features = random_strip(features, math.ceil(FEATURE_SHARE * features.shape[3]))
        self._loss(entropy, self.network.classifier(features, self.adapter), shares).backward()

    def _loss(self, measure: Callable[[Tensor], Tensor], logits: Tensor, shares: Tensor) -> Tensor:
        samples = as_samples(logits[..., ::2, ::2] if logits.dim() == 4 else logits).float()
        weights = (shares + 1e-4).pow(-self.settings.balance)[samples.max(1).indices]
        return (weights * measure(samples)).sum() / weights.sum()
