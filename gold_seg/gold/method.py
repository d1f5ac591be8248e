"""GOLD as its paper states it (Lai, Zhou, Li and Ye, CVPR 2026). It is never tuned.

The last five settings switch on what the authors' released code does differently.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from gold_seg.core.classifier import as_samples
from gold_seg.core.learning import losses
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.learning.views import Window, blur_and_noise, coin, strong_view
from gold_seg.core.normalization import build_statistics, norm_parameters
from gold_seg.errors import UserError
from gold_seg.gold.prototypes import prototype_loss, prototype_similarity
from gold_seg.gold.subspace import GoldenSubspace, SubspaceSettings
from gold_seg.gold.teacher import Teacher
from gold_seg.methods.base import Method
from gold_seg.methods.parts import BaselineSettings
from gold_seg.settings import CountOrZero, Fraction, Positive

WARM_UP_BATCH = 200


@dataclass
class GoldPaperSettings(SubspaceSettings, BaselineSettings):
    self_training_weight: float = 1.0
    contrastive_weight: float = 1.0
    temperature: Positive = 0.1
    teacher_momentum: Fraction = 0.999
    #: The side of the augmented view's centre crop, which the paper leaves open.
    crop: Annotated[float, Field(ge=0.1, le=1)] = 1.0
    #: The largest deviation of the view's blur. The paper's soft setting has 0.25.
    blur: Annotated[float, Field(ge=0.001)] = 0.5
    trains: Literal["norm", "all"] = "norm"
    warm_up_images: CountOrZero = 0
    sum_logits: bool = False
    projector_width: CountOrZero = 0
    strong_views: bool = False


class GoldPaper(Method):
    name = "gold-paper"
    takes_source_images = True
    summary = "which is GOLD as its paper states it, with a backward pass on every batch"
    Settings = GoldPaperSettings
    task_defaults = {"segmentation": {"crop": 0.75}, "classification": {"agop_rate": 0.1}}
    takes_prototypes = True
    stateful = ("subspace", "teacher", "projector")

    def setup(self) -> None:
        settings, model = self.settings, self.network.model
        if self.network.task == "segmentation" and (settings.projector_width or settings.strong_views):
            raise UserError("The settings method.projector_width and method.strong_views are for classification.")
        self.anchors = self.prototypes()
        self.statistics = build_statistics(model, self.settings)
        parameters = self.make_trainable(model.parameters() if settings.trains == "all" else norm_parameters(model))
        self.teacher = Teacher(parameters, settings.teacher_momentum)
        self.subspace = GoldenSubspace(self.network.classifier, settings, settings.rank)
        self.adapter = self.subspace.adapter
        self.projector = nn.Sequential()
        if width := settings.projector_width:
            self.projector.extend([nn.Linear(self.anchors.shape[1], width), nn.ReLU(), nn.Linear(width, width)])
            self.projector.to(self.network.device)
        self.optimizer = build_optimizer([*parameters, self.adapter.scale, *self.projector.parameters()], settings)
        for _ in range(math.ceil(settings.warm_up_images / WARM_UP_BATCH)):
            images, _ = self.source_images().sample(WARM_UP_BATCH)
            self.descend(
                losses.symmetric_cross_entropy(self.network(images).logits, self.teacher_logits(images)).mean()
            )
            self.teacher.update()

    def adapt(self, images: Tensor) -> Tensor:
        settings, network = self.settings, self.network
        features, logits = network(images, self.adapter)
        target = self.teacher_logits(images)

        pixels, window = network.to_pixels(images), Window.centred(settings.crop, flip=coin())
        # Some backbones take only multiples of their stride.
        size = tuple(
            side if settings.crop == 1 else 32 * math.ceil(side * settings.crop / 32) for side in pixels.shape[2:]
        )
        view = strong_view(pixels) if settings.strong_views else blur_and_noise(window.cut(pixels, size), settings.blur)
        view_features, view_logits = network(network.from_pixels(view), self.adapter)

        agreement = losses.symmetric_cross_entropy(logits, target).mean()
        view_agreement = losses.symmetric_cross_entropy(view_logits, window.cut(target, view_logits.shape[2:])).mean()
        loss = settings.self_training_weight * (agreement + view_agreement) / 2
        if settings.contrastive_weight:
            loss = loss + settings.contrastive_weight * self.contrast(features, view_features, window)
        with torch.no_grad():
            unadapted = network.classifier(features)
        self.descend(loss)
        self.teacher.update()
        self.subspace.observe(features, logits, unadapted)
        return logits + target if settings.sum_logits else logits

    def infer(self, images: Tensor) -> Tensor:
        logits = super().infer(images)
        return logits + self.teacher_logits(images) if self.settings.sum_logits else logits

    def teacher_logits(self, images: Tensor) -> Tensor:
        with self.teacher.applied():
            return self.network(images).logits

    def contrast(self, features: Tensor, view_features: Tensor, window: Window) -> Tensor:
        """Draw both views toward the prototype that is nearest to the plain one, both before the adapter."""
        temperature = self.settings.temperature
        if len(self.projector):
            adapted = [self.subspace.adapter(features), self.subspace.adapter(view_features)]
            nearest = prototype_similarity(adapted[0], self.anchors).argmax(1)
            views = [self.projector(as_samples(each)) for each in (self.anchors[nearest], *adapted)]
            return losses.multi_view_contrastive_loss(views, temperature)
        similarity, view_similarity = (prototype_similarity(each, self.anchors) for each in (features, view_features))
        nearest = similarity.argmax(1)
        view_nearest = window.cut(similarity.detach(), view_similarity.shape[2:]).argmax(1)
        pairs = (similarity, nearest), (view_similarity, view_nearest)
        return torch.stack([prototype_loss(*pair, temperature).mean() for pair in pairs]).mean()

    def signals(self) -> dict[str, Any]:
        return self.subspace.signals()
