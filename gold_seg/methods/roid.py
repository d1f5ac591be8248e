"""ROID (Marsden, Döbler and Yang, WACV 2024): weigh samples by certainty and diversity, and stay near the source."""

from dataclasses import dataclass
from typing import Annotated

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from gold_seg.core.classifier import as_samples
from gold_seg.core.learning.losses import entropy, soft_likelihood_ratio, symmetric_cross_entropy
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.learning.views import jitter_colours, warp
from gold_seg.core.normalization import build_statistics, norm_parameters
from gold_seg.gold.teacher import pull
from gold_seg.methods.base import Method
from gold_seg.methods.parts import BaselineSettings
from gold_seg.methods.tent import CARLATTA_OPTIMIZER
from gold_seg.settings import Fraction


@dataclass
class RoidSettings(BaselineSettings):
    #: The fraction of their distance from the source that the weights keep after each step.
    source_momentum: Fraction = 0.99
    mean_momentum: Fraction = 0.9
    temperature: Annotated[float, Field(ge=0.05)] = 1 / 3
    consistency: bool = True
    #: It takes the source's classes to be equally common, which pixels' classes are not.
    prior_correction: bool = True


class Roid(Method):
    name = "roid"
    Settings = RoidSettings
    task_defaults = {"segmentation": {**CARLATTA_OPTIMIZER, "prior_correction": False}}
    stateful = ("mean_prediction",)

    def setup(self) -> None:
        self.statistics = build_statistics(self.network.model, self.settings)
        self.optimizer = build_optimizer(self.make_trainable(norm_parameters(self.network.model)), self.settings)
        classes = self.network.classifier.classes
        self.mean_prediction = torch.full((classes,), 1 / classes, device=self.network.device)

    def adapt(self, images: Tensor) -> Tensor:
        logits = self.network(images).logits
        samples = as_samples(logits)
        diverse, weights = self.weigh(samples.detach())
        losses = soft_likelihood_ratio(samples[diverse])
        if self.settings.consistency:
            losses = losses + symmetric_cross_entropy(self.view_logits(images, diverse), samples[diverse])
        self.descend((weights[diverse] * losses).sum() / len(samples))
        pull(self.trained.values(), self.originals.values(), 1 - self.settings.source_momentum)
        return self.corrected(logits.detach())

    def infer(self, images: Tensor) -> Tensor:
        return self.corrected(super().infer(images))

    def weigh(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Which samples are further from the running mean prediction than the average one, and every one's weight."""
        shares = samples.softmax(1)
        diversity = _stretched(-F.cosine_similarity(shares, self.mean_prediction[None]))
        certainty = _stretched(-entropy(samples))
        self.mean_prediction = shares.mean(0).float().lerp(self.mean_prediction, self.settings.mean_momentum)
        return ~(diversity < diversity.mean()), (diversity * certainty / self.settings.temperature).exp()

    def view_logits(self, images: Tensor, diverse: Tensor) -> Tensor:
        network = self.network
        if network.task == "classification":
            return network(network.from_pixels(warp(jitter_colours(network.to_pixels(images[diverse]))))).logits
        return as_samples(network(network.from_pixels(jitter_colours(network.to_pixels(images)))).logits)[diverse]

    def corrected(self, logits: Tensor) -> Tensor:
        """Scaled by the batch's smoothed class prior, as in the authors' code. A uniform prior changes nothing."""
        if not self.settings.prior_correction:
            return logits
        shares = as_samples(logits).softmax(1)
        prior = shares.mean(0)
        smoothed = prior + 1 / (min(shares.shape) * prior.max())
        return (logits.movedim(1, -1) * (smoothed / smoothed.mean())).movedim(-1, 1)


def _stretched(values: Tensor) -> Tensor:
    """To [0, 1]. Equal values, such as those of a batch of one, become 0."""
    low, high = values.aminmax()
    return (values - low) / (high - low).clamp_min(1e-12)
