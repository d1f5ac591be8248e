"""GTTA's self-training (Marsden, Döbler and Yang, IJCNN 2024), without its replay of restyled source images."""

from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.classifier import as_samples
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.normalization import build_statistics
from gold_seg.methods.gtta import ConfidenceFilter
from gold_seg.methods.parts import BaselineSettings
from gold_seg.methods.tent import CARLATTA_OPTIMIZER
from gold_seg.settings import NonNegative


@dataclass
class SelfTrainingSettings(BaselineSettings):
    loss_weight: NonNegative = 0.1
    #: The classifier's learning rate, in multiples of `lr`.
    classifier_boost: NonNegative = 10.0


class GttaSelfTraining(ConfidenceFilter):
    name = "gtta-st"
    Settings = SelfTrainingSettings
    tasks = ("segmentation",)
    task_defaults = {"segmentation": {**CARLATTA_OPTIMIZER, "norm_rate": 0.1}}

    def setup(self) -> None:
        super().setup()
        model, last = self.network.model, set(self.network.classifier.module.parameters())
        self.statistics = build_statistics(model, self.settings)
        self.optimizer = build_optimizer(self.make_trainable(set(model.parameters()) - last), self.settings)
        boosted = self.settings.lr * self.settings.classifier_boost
        self.optimizer.add_param_group({"params": self.make_trainable(last), "lr": boosted})

    def adapt(self, images: Tensor) -> Tensor:
        logits = self.network(images).logits
        samples = as_samples(logits)
        confidence, guesses = samples.detach().softmax(1).max(1)
        sure = self.sure(confidence)
        if sure.any():
            self.descend(self.settings.loss_weight * F.cross_entropy(samples[sure], guesses[sure]))
        return logits
