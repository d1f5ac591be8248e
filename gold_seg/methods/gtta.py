"""GTTA-MIX (Marsden, Döbler and Yang, IJCNN 2024): train on a domain between source and target, then self-train."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.normalization import build_statistics
from gold_seg.methods.base import Method
from gold_seg.methods.parts import BaselineSettings
from gold_seg.settings import Fraction, NonNegative

START_CONFIDENCE = 0.9
CONFIDENCE_MOMENTUM = 0.9


@dataclass
class GttaSettings(BaselineSettings):
    lr: NonNegative = 1e-5
    #: The test image's weight in a mixed image.
    mix: Fraction = 1 / 3


class ConfidenceFilter(Method):
    """The part that `gtta-st` shares: a guess is sure from the root of the running mean confidence on."""

    stateful = ("mean_confidence",)

    def setup(self) -> None:
        self.mean_confidence = torch.tensor(START_CONFIDENCE, device=self.network.device)

    def sure(self, confidence: Tensor) -> Tensor:
        self.mean_confidence = confidence.mean().lerp(self.mean_confidence, CONFIDENCE_MOMENTUM)
        return confidence >= self.mean_confidence.sqrt()


class Gtta(ConfidenceFilter):
    name = "gtta"
    takes_source_images = True
    Settings = GttaSettings
    tasks = ("classification",)

    def setup(self) -> None:
        super().setup()
        self.source_images()
        self.statistics = build_statistics(self.network.model, self.settings)
        self.optimizer = build_optimizer(self.make_trainable(self.network.model.parameters()), self.settings)

    def adapt(self, images: Tensor) -> Tensor:
        with torch.no_grad():
            logits = self.network(images).logits
        shares = logits.float().softmax(1)
        mixed, labels = self.intermediate(images, shares)
        self.descend(F.cross_entropy(self.network(mixed).logits, labels.long()))

        confidence, guesses = shares.max(1)
        sure = self.sure(confidence)
        if sure.any():
            self.descend(F.cross_entropy(self.network(images).logits[sure], guesses[sure]))
        return logits

    @torch.no_grad()
    def intermediate(self, images: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Source images and their labels, each mixed with the test image whose prediction is most like its own."""
        source, labels = self.source_images().sample(len(images))
        partners = images[(self.network(source).logits.float().softmax(1) @ shares.T).argmax(1)]
        if partners.shape != source.shape:
            partners = F.interpolate(partners, source.shape[2:], mode="bilinear")
        return source.lerp(partners, self.settings.mix), labels
