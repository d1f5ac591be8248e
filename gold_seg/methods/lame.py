"""LAME (Boudiaf et al., CVPR 2022): the model stays, and neighbours in a batch are drawn to the same class."""

from dataclasses import dataclass
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.normalization import StatisticsSettings, build_statistics
from gold_seg.methods.base import Method
from gold_seg.settings import Count

MOST_ITERATIONS, SETTLED = 100, 1e-6


@dataclass
class LameSettings(StatisticsSettings):
    affinity: Literal["rbf", "knn", "linear"] = "rbf"
    neighbours: Count = 5


class Lame(Method):
    name = "lame"
    Settings = LameSettings
    tasks = ("classification",)
    task_defaults = {"classification": {"norm_share": 0.0}}

    def setup(self) -> None:
        self.statistics = build_statistics(self.network.model, self.settings)

    def adapt(self, images: Tensor) -> Tensor:
        return self.infer(images)

    def infer(self, images: Tensor) -> Tensor:
        features, logits = self.network(images)
        affinity, shares = self.affinity(F.normalize(features)), logits.softmax(1)
        own = (shares + 1e-10).log()
        for _ in range(MOST_ITERATIONS):
            logits = own + affinity @ shares
            before, shares = shares, logits.softmax(1)
            if (shares - before).abs().max() < SETTLED:
                break
        return logits

    def affinity(self, features: Tensor) -> Tensor:
        """(N, N), from unit features."""
        kind, neighbours = self.settings.affinity, self.settings.neighbours
        if kind == "linear":
            return features @ features.T
        distances = torch.cdist(features, features)
        if kind == "knn":
            nearest = distances.fill_diagonal_(torch.inf).argsort(1)[:, : min(neighbours, len(features) - 1)]
            return torch.zeros_like(distances).scatter(1, nearest, 1.0)
        # As in the authors' code, an image is its own first neighbour here.
        width = distances.kthvalue(min(neighbours, len(features))).values.mean().clamp_min(1e-6)
        return (-((distances / width) ** 2) / 2).exp()
