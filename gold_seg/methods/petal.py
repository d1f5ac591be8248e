"""PETAL (Brahma and Rai, CVPR 2023): CoTTA with a prior on the weights, restoring those of least Fisher information."""

import logging
import math
from dataclasses import dataclass
from typing import Annotated

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from gold_seg.gold.teacher import pull
from gold_seg.methods.cotta import Cotta, CottaSettings
from gold_seg.settings import Count, Fraction, NonNegative

logger = logging.getLogger(__name__)
#: The authors' training for SWAG's variances.
PRIOR_LR, PRIOR_MOMENTUM, PRIOR_WEIGHT_DECAY, DAMPING = 8e-4, 0.9, 5e-4, 1e-6


@dataclass
class PetalSettings(CottaSettings):
    #: The fraction of the weights, those with the smallest gradients, that go back to the source after each step.
    restore: Fraction = 0.03
    prior_weight: NonNegative = 1e-9
    #: The prior's variances are those of the weights over this many epochs on the source images.
    prior_epochs: Annotated[int, Field(ge=2)] = 5
    source_batch: Count = 100


class Petal(Cotta):
    name = "petal"
    takes_source_images = True
    Settings = PetalSettings
    tasks = ("classification",)
    stateful = ("variances",)

    def setup(self) -> None:
        super().setup()
        self.variances: dict[str, Tensor] = {}
        if self.settings.prior_weight and self.source.images is None:
            logger.warning("No source images were given, so 'petal' drops its prior on the weights.")
        elif self.settings.prior_weight:
            self.variances = self.swag_variances()

    def learn(self, images: Tensor) -> Tensor:
        assert self.optimizer is not None
        prediction, target = self.teach(images)
        loss = self.loss(self.network(images).logits, target)
        for name, variance in self.variances.items():
            moved = self.trained[name] - self.originals[name]
            loss = loss + self.settings.prior_weight * (moved.square() / (variance + DAMPING)).sum() / 2
        loss.backward()
        slopes = {name: each.grad.abs() for name, each in self.trained.items() if each.grad is not None}
        self.optimizer.step()
        self.optimizer.zero_grad()
        self.teacher.update()
        self.restore_flattest(slopes)
        return prediction

    @torch.no_grad()
    def restore_flattest(self, slopes: dict[str, Tensor]) -> None:
        # torch.quantile refuses more than 16 million values.
        every = torch.cat([slope.flatten() for slope in slopes.values()])
        threshold = every.kthvalue(1 + math.ceil(self.settings.restore * (len(every) - 1))).values
        for name, slope in slopes.items():
            self.trained[name].copy_(torch.where(slope < threshold, self.originals[name], self.trained[name]))

    def swag_variances(self) -> dict[str, Tensor]:
        """Of each weight along further training (Maddox et al., NeurIPS 2019). The weights are then put back."""
        source, epochs = self.source_images(), []
        optimizer = torch.optim.SGD(self.trained.values(), PRIOR_LR, PRIOR_MOMENTUM, weight_decay=PRIOR_WEIGHT_DECAY)
        for _ in range(self.settings.prior_epochs):
            for indices in torch.randperm(source.count).split(self.settings.source_batch):
                images, labels = source.load(indices.tolist())
                F.cross_entropy(self.network(images).logits, labels.long()).backward()
                optimizer.step()
                optimizer.zero_grad()
            epochs.append({name: each.detach().clone() for name, each in self.trained.items()})
        pull(self.trained.values(), self.originals.values(), 1.0)
        return {name: torch.stack([epoch[name] for epoch in epochs]).var(0, correction=0) for name in self.trained}
