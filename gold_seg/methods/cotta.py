"""CoTTA (Wang et al., CVPR 2022): a mean teacher, averaged over views when unsure, and stochastic restoring."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.learning.losses import cross_entropy, symmetric_cross_entropy
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.learning.views import Window, coin, strong_view
from gold_seg.core.normalization import build_statistics
from gold_seg.errors import UserError
from gold_seg.gold.teacher import Teacher
from gold_seg.methods.base import Method
from gold_seg.methods.parts import CropSettings, learn_and_predict
from gold_seg.methods.tent import CARLATTA_OPTIMIZER
from gold_seg.settings import Count, Fraction


@dataclass
class CottaSettings(CropSettings):
    teacher_momentum: Fraction = 0.999
    restore: Fraction = 0.01
    #: The teacher averages over views while the source model's mean confidence is below this.
    anchor_confidence: Fraction = 0.92
    #: Augmented views in classification, and the views' scales in segmentation.
    views: Count = 32
    scales: tuple[float, ...] = (0.25, 0.375, 0.5, 0.625, 0.75, 0.875)
    #: Symmetric cross-entropy, as in the authors' code for ImageNet-C.
    symmetric: bool = False
    #: The authors' code for ACDC: each unsure pixel is predicted from views, and the student learns hard labels.
    per_pixel: bool = False


class Cotta(Method):
    name = "cotta"
    Settings = CottaSettings
    task_defaults = {"segmentation": {**CARLATTA_OPTIMIZER, "anchor_confidence": 0.9}}
    stateful = ("teacher",)

    def setup(self) -> None:
        if self.settings.per_pixel and self.network.task != "segmentation":
            raise UserError("The setting method.per_pixel is for segmentation.")
        self.statistics = build_statistics(self.network.model, self.settings)
        parameters = self.make_trainable(self.network.model.parameters())
        self.optimizer = build_optimizer(parameters, self.settings)
        self.teacher = Teacher(parameters, self.settings.teacher_momentum)

    def predicting_weights(self) -> AbstractContextManager[None]:
        return self.teacher.applied()

    def adapt(self, images: Tensor) -> Tensor:
        return learn_and_predict(self, images, self.learn)

    def learn(self, images: Tensor) -> Tensor:
        prediction, target = self.teach(images)
        self.descend(self.loss(self.network(images).logits, target))
        self.teacher.update()
        self.restore_at_random()
        return prediction

    def infer(self, images: Tensor) -> Tensor:
        from_views = self.network.task == "classification" or self.settings.per_pixel
        return self.teach(images)[0] if from_views else super().infer(images)

    def loss(self, logits: Tensor, target: Tensor) -> Tensor:
        if self.settings.per_pixel:
            return F.cross_entropy(logits, target.argmax(1))
        return (symmetric_cross_entropy if self.settings.symmetric else cross_entropy)(logits, target).mean()

    def teach(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """The prediction and the student's target. As in CarlaTTA, a segmentation is not predicted from views."""
        plain = super().infer(images)
        with self.source_weights():
            confidence = self.network(images).logits.softmax(1).amax(1, keepdim=True)
        if self.settings.per_pixel:
            mixed = plain.log_softmax(1).where(confidence > self.settings.anchor_confidence, self.voted(images, plain))
            return mixed, mixed
        if confidence.mean() >= self.settings.anchor_confidence:
            return plain, plain
        with self.teacher.applied():
            if self.network.task == "segmentation":
                views = [self.rescaled(images, scale, plain.shape[2:], coin()) for scale in self.settings.scales]
                return plain, torch.stack([plain, *views]).mean(0)
            pixels = self.network.to_pixels(images)
            augmented = (self.network.from_pixels(strong_view(pixels)) for _ in range(self.settings.views))
            mean = torch.stack([self.network(view).logits for view in augmented]).mean(0)
        return mean, mean

    def voted(self, images: Tensor, plain: Tensor) -> Tensor:
        """The log of the teacher's mean softmax over every scale, plain and mirrored."""
        views = [(scale, flip) for scale in self.settings.scales for flip in (False, True)]
        with self.teacher.applied():
            shares = [self.rescaled(images, scale, plain.shape[2:], flip).log_softmax(1) for scale, flip in views]
        return torch.stack(shares).logsumexp(0) - math.log(len(shares)) if shares else plain.log_softmax(1)

    def rescaled(self, images: Tensor, scale: float, size: tuple[int, ...], flip: bool) -> Tensor:
        mirror = Window(flip=flip)
        # Some backbones take only multiples of their stride.
        sides = [32 * max(2, round(side * scale / 32)) for side in images.shape[2:]]
        view = F.interpolate(images.flip(3) if mirror.flip else images, sides, mode="bilinear")
        return mirror.cut(self.network(view).logits, size)

    @torch.no_grad()
    def restore_at_random(self) -> None:
        for name, parameter in self.trained.items():
            chosen = (torch.rand(parameter.shape) < self.settings.restore).to(parameter.device)
            parameter.copy_(torch.where(chosen, self.originals[name], parameter))
