"""CoTTA (Wang et al., CVPR 2022): a mean teacher, averaged over views when unsure, and stochastic restoring."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.learning.losses import cross_entropy
from gold_seg.core.learning.optimizers import OptimizerSettings, build_optimizer
from gold_seg.core.learning.teacher import Teacher
from gold_seg.core.learning.views import Window, coin, strong_view
from gold_seg.core.normalization import BatchStatistics
from gold_seg.methods.base import Method
from gold_seg.methods.tent import CARLATTA_OPTIMIZER
from gold_seg.settings import require_range


@dataclass
class CottaSettings(OptimizerSettings):
    teacher_momentum: float = 0.999
    restore: float = 0.01
    #: The teacher averages over views while the source model's mean confidence is below this.
    anchor_confidence: float = 0.92
    #: Augmented views in classification, and the views' scales in segmentation.
    views: int = 32
    scales: tuple[float, ...] = (0.25, 0.375, 0.5, 0.625, 0.75, 0.875)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, 0, 1, "teacher_momentum", "restore", "anchor_confidence")
        require_range(self, 1, math.inf, "views")


class Cotta(Method):
    name = "cotta"
    Settings = CottaSettings
    task_defaults = {"segmentation": {**CARLATTA_OPTIMIZER, "anchor_confidence": 0.9}}
    stateful = ("teacher",)

    def setup(self) -> None:
        self.statistics = BatchStatistics(self.network.model)
        parameters = self.train(self.network.model.parameters())
        self.optimizer = build_optimizer(parameters, self.settings)
        self.teacher = Teacher(parameters, self.settings.teacher_momentum)

    def predicting_weights(self) -> AbstractContextManager[None]:
        return self.teacher.applied()

    def adapt(self, images: Tensor) -> Tensor:
        prediction, target = self.teach(images)
        self.descend(cross_entropy(self.network(images).logits, target).mean())
        self.teacher.update()
        self.restore_at_random()
        return prediction

    def infer(self, images: Tensor) -> Tensor:
        return self.teach(images)[0] if self.network.task == "classification" else super().infer(images)

    def teach(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """The prediction and the student's target. As in CarlaTTA, a segmentation is not predicted from views."""
        plain = super().infer(images)
        with self.source_weights():
            confidence = self.network(images).logits.softmax(1).amax(1).mean()
        if confidence >= self.settings.anchor_confidence:
            return plain, plain
        with self.teacher.applied():
            if self.network.task == "segmentation":
                views = [self.rescaled(images, scale, plain.shape[2:]) for scale in self.settings.scales]
                return plain, torch.stack([plain, *views]).mean(0)
            pixels = self.network.to_pixels(images)
            augmented = (self.network.from_pixels(strong_view(pixels)) for _ in range(self.settings.views))
            mean = torch.stack([self.network(view).logits for view in augmented]).mean(0)
        return mean, mean

    def rescaled(self, images: Tensor, scale: float, size: tuple[int, ...]) -> Tensor:
        mirror = Window(flip=coin())
        # Some backbones take only multiples of their stride.
        sides = [32 * max(2, round(side * scale / 32)) for side in images.shape[2:]]
        view = F.interpolate(images.flip(3) if mirror.flip else images, sides, mode="bilinear")
        return mirror.cut(self.network(view).logits, size)

    @torch.no_grad()
    def restore_at_random(self) -> None:
        for name, parameter in self.trained.items():
            chosen = (torch.rand(parameter.shape) < self.settings.restore).to(parameter.device)
            parameter.copy_(torch.where(chosen, self.originals[name], parameter))
