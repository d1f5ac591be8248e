"""RMT (Döbler, Marsden and Yang, CVPR 2023): a mean teacher with symmetric cross-entropy, contrast and replay."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.learning.losses import symmetric_cross_entropy
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.network import Output
from gold_seg.core.normalization import build_statistics
from gold_seg.gold.teacher import Teacher
from gold_seg.methods.base import Method
from gold_seg.methods.parts import BaselineSettings, ContrastSettings, PrototypeContrast, strongly_augmented
from gold_seg.settings import Count, CountOrZero, Fraction, NonNegative


class RobustTeacher(Method):
    """The part that OBAO shares: student and teacher predict together, and the student learns from the teacher."""

    tasks = ("classification",)
    stateful = ("teacher",)
    teacher: Teacher

    def predicting_weights(self) -> AbstractContextManager[None]:
        # A frozen model is one model, and the teacher is the steadier of the two.
        return self.teacher.applied()

    def infer(self, images: Tensor) -> Tensor:
        return self.network(images).logits + self.teacher_logits(images)

    def teacher_logits(self, images: Tensor) -> Tensor:
        with self.teacher.applied():
            return self.network(images).logits

    def self_training(self, images: Tensor) -> tuple[Tensor, Tensor, Output, Output]:
        """The prediction, the loss, and the student's outputs on the batch and on a view of it."""
        plain = self.network(images)
        view = self.network(strongly_augmented(self.network, images))
        target = self.teacher_logits(images)
        losses = symmetric_cross_entropy(plain.logits, target) + symmetric_cross_entropy(view.logits, target)
        return plain.logits.detach() + target, losses.mean() / 2, plain, view


@dataclass
class RmtSettings(ContrastSettings, BaselineSettings):
    teacher_momentum: Fraction = 0.999
    #: With both of these at 0, no source images are needed.
    replay_weight: NonNegative = 1.0
    warm_up_images: CountOrZero = 50000
    source_batch: Count = 200


class Rmt(RobustTeacher):
    name = "rmt"
    takes_source_images = True
    takes_prototypes = True
    Settings = RmtSettings
    stateful = ("contrast",)

    def setup(self) -> None:
        if self.settings.replay_weight or self.settings.warm_up_images:
            self.source_images()
        self.contrast = PrototypeContrast(self.prototypes(), self.settings)
        self.statistics = build_statistics(self.network.model, self.settings)
        parameters = self.make_trainable(self.network.model.parameters())
        self.optimizer = build_optimizer([*parameters, *self.contrast.parameters()], self.settings)
        self.teacher = Teacher(parameters, self.settings.teacher_momentum)
        self.warm_up()

    def warm_up(self) -> None:
        """Self-training on source images, while the learning rate rises to its full value."""
        assert self.optimizer is not None
        steps = math.ceil(self.settings.warm_up_images / self.settings.source_batch)
        for step in range(1, steps + 1):
            self.optimizer.param_groups[0]["lr"] = self.settings.lr * (step / steps)
            images, _ = self.source_images().sample(self.settings.source_batch)
            self.descend(symmetric_cross_entropy(self.network(images).logits, self.teacher_logits(images)).mean())
            self.teacher.update()

    def adapt(self, images: Tensor) -> Tensor:
        prediction, loss, plain, view = self.self_training(images)
        loss = loss + self.contrast(plain.features, view.features)
        if self.settings.replay_weight:
            replayed, labels = self.source_images().sample(len(images))
            loss = loss + self.settings.replay_weight * F.cross_entropy(self.network(replayed).logits, labels.long())
        self.descend(loss)
        self.teacher.update()
        return prediction
