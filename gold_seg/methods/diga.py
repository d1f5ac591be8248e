"""DIGA (Wang et al., CVPR 2023): blended statistics, and a vote by the stream's and the frame's class prototypes."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.classifier import as_samples
from gold_seg.core.normalization import StatisticsSettings, build_statistics
from gold_seg.methods.base import Method
from gold_seg.settings import Fraction

#: Each class's mean feature (C, L), and whether it has one (C,).
Prototypes = tuple[Tensor, Tensor]


@dataclass
class DigaSettings(StatisticsSettings):
    #: A pixel counts toward its class's prototype from this confidence on.
    confidence: Fraction = 0.9
    #: A frame's weight in the stream's prototypes.
    prototype_rate: Fraction = 0.1
    #: The weight of the stream's prototypes in the vote. The rest is the frame's own.
    history_share: Fraction = 0.8
    #: The vote's weight in the prediction. The rest is the classifier's.
    vote_share: Fraction = 0.8


class Diga(Method):
    name = "diga"
    Settings = DigaSettings
    tasks = ("segmentation",)
    task_defaults = {"segmentation": {"norm_share": 0.2}}
    stateful = ("means", "known")

    def setup(self) -> None:
        classifier, device = self.network.classifier, self.network.device
        self.statistics = build_statistics(self.network.model, self.settings)
        self.means = torch.zeros(classifier.classes, classifier.width, device=device)
        self.known = torch.zeros(classifier.classes, dtype=torch.bool, device=device)

    def adapt(self, images: Tensor) -> Tensor:
        logits, (self.means, self.known) = self.fused(images)
        return logits

    def infer(self, images: Tensor) -> Tensor:
        return self.fused(images)[0]

    def fused(self, images: Tensor) -> tuple[Tensor, Prototypes]:
        """The log of the fused shares, and the stream's prototypes with this frame in them."""
        settings, (maps, logits) = self.settings, self.network(images)
        # A classifier may upsample. Prototypes active on the features' grid.
        features, shares = as_samples(maps), as_samples(_sized_as(logits, maps)).softmax(1)
        confidence, guesses = shares.max(1)
        members = F.one_hot(guesses, shares.shape[1]) * (confidence >= settings.confidence)[:, None].float()
        counts = members.sum(0)
        means, present = (members.T @ features).float() / counts.clamp_min(1)[:, None], counts > 0

        # The authors' code takes the true labels here.
        rates = present * torch.where(self.known.to(present.device), settings.prototype_rate, 1.0)
        stream = self.means.lerp(means, rates[:, None]), self.known.to(present.device) | present
        vote = _vote(features, (means, present), shares).lerp(_vote(features, stream, shares), settings.history_share)
        vote = _sized_as(vote.view(len(maps), *maps.shape[2:], -1).movedim(-1, 1), logits)
        return logits.softmax(1).lerp(vote, settings.vote_share).clamp_min(1e-12).log(), stream


def _sized_as(maps: Tensor, other: Tensor) -> Tensor:
    return maps if maps.shape[2:] == other.shape[2:] else F.interpolate(maps, other.shape[2:], mode="bilinear")


def _vote(features: Tensor, prototypes: Prototypes, fallback: Tensor) -> Tensor:
    """A softmax over the distances to the classes that have a prototype."""
    means, known = prototypes
    if not known.any():
        return fallback
    return (-torch.cdist(features, means)).masked_fill(~known, -torch.inf).softmax(1)
