"""Learning from augmented views: for classification, where one image is one sample."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from gold_seg.core.learning.losses import symmetric_cross_entropy
from gold_seg.core.learning.mirror import MirrorCheck
from gold_seg.core.learning.teacher import Teacher
from gold_seg.core.learning.views import blur_and_noise, jitter_colours, shift_half_pixel, warp
from gold_seg.core.network import Output
from gold_seg.core.normalization import BatchStatistics, norm_parameters
from gold_seg.core.statistics.batches import StreamStatistics
from gold_seg.core.subspace.tracking import GoldenSubspace
from gold_seg.errors import UserError
from gold_seg.methods.base import Method
from gold_seg.methods.gold.learner import Learner
from gold_seg.settings import require_range

#: In plain passes: the student's and the teacher's predictions, and a step on all weights with its view.
PREDICTION_COST, STEP_COST = 2.3, 3.6
IMAGES_PER_JITTER = 16
MOST_CLASSES_FOR_ALL_WEIGHTS = 100
#: Where classification's defaults differ from segmentation's.
CLASSIFICATION: dict[str, Any] = {
    "budget": 4.3,
    "learner": "consistency",
    "lr": 1e-3,
    "subspace_lr": 1e-3,
    "agop_rate": 0.1,
    # Many unrelated images give sound statistics of their own, so no gate is needed.
    "stream_share": 1.0,
    "prior_images": 8.0,
    "first_momentum": 0.015,
    "last_momentum": 0.015,
    "gate_start": 0.0,
    "gate_full": 0.0,
    "restart_shift": None,
}


@dataclass
class ConsistencySettings:
    #: The images in one step, and whether to mirror them until that proves unsafe.
    step_images: int = 64
    mirror: bool = True
    teacher_momentum: float = 0.999
    #: "auto" is all weights in a model with BatchNorm and at most 100 classes, and the norm layers in any other.
    trains: Literal["auto", "all", "norm"] = "auto"

    def __post_init__(self) -> None:
        require_range(self, 2, math.inf, "step_images")
        require_range(self, 0, 1, "teacher_momentum")


class ConsistencyLearner(Learner):
    """The student and a slow teacher, which sees the mirror image, predict together. The student then learns to give
    that answer for a distorted view. Images wait until there are `step_images`, so the batch size doesn't matter.
    """

    stateful = ("teacher", "teacher_statistics", "mirror", "waiting")
    least_budget = PREDICTION_COST

    def __init__(self, method: Method, statistics: StreamStatistics, subspace: GoldenSubspace) -> None:
        super().__init__(method, statistics, subspace)
        if self.network.task != "classification":
            raise UserError("The setting method.learner='consistency' is for classification.")
        settings, model = self.settings, self.network.model
        # This rate would wreck a transformer's weights, and one step's images show too few of many classes.
        suits_all = bool(statistics.layers) and self.network.classifier.classes <= MOST_CLASSES_FOR_ALL_WEIGHTS
        trains_all = settings.trains == "all" or (settings.trains == "auto" and suits_all)
        parameters = method.train(model.parameters() if trains_all else norm_parameters(model))
        groups = [{"params": parameters}, {"params": [self.adapter.scale], "lr": settings.subspace_lr}]
        self.optimizer = torch.optim.Adam(groups, settings.lr, foreach=True)
        self.teacher = Teacher(parameters, settings.teacher_momentum)
        self.teacher_statistics = StreamStatistics(model, settings, hooked=False)
        self.view_statistics = BatchStatistics(model, hooked=False)
        self.mirror = MirrorCheck(self.network.classifier.classes, settings.mirror)
        #: Images, their features and their predictions.
        self.waiting: list[tuple[Tensor, Tensor, Tensor]] = []

    @torch.no_grad()
    def predict(self, images: Tensor, learning: bool) -> Output:
        features, logits = self.network(images, self.adapter)
        if learning:
            self.teacher_statistics.expect_batch()
        pixels = self.network.to_pixels(images)
        view = self.network.from_pixels(shift_half_pixel(pixels.flip(3) if self.mirror.safe else pixels))
        with self.teacher.applied(), self.statistics.replaced_by(self.teacher_statistics):
            taught = self.network(view).logits
        if learning and self.mirror.safe:
            self.mirror.observe(logits, taught)
            if not self.mirror.safe:
                self.method.events.append("Mirroring changes the class of some images, so none is mirrored any more.")
        return Output(features, (logits + taught) / 2)

    def learn(self, images: Tensor, output: Output, shares: Tensor) -> bool:
        self.credit += len(images) * min(1, (self.settings.budget - PREDICTION_COST) / STEP_COST)
        taken, self.credit = int(self.credit), self.credit % 1
        if self.waiting and self.waiting[0][0].shape[1:] != images.shape[1:]:
            self.waiting = []
        if taken:
            self.waiting.append((images[:taken].clone(), output.features[:taken], output.logits[:taken]))
        size, stepped = self.settings.step_images, False
        while sum(len(each[0]) for each in self.waiting) >= size:
            held, features, targets = (torch.cat(column) for column in zip(*self.waiting, strict=True))
            self.waiting = [(held[size:], features[size:], targets[size:])]
            self._step(held[:size], targets[:size])
            self.subspace.observe(features[:size], targets[:size])
            stepped = True
        return stepped

    def _step(self, images: Tensor, targets: Tensor) -> None:
        pixels = torch.cat([jitter_colours(each) for each in self.network.to_pixels(images).split(IMAGES_PER_JITTER)])
        view = self.network.from_pixels(blur_and_noise(warp(pixels, len(pixels), self.mirror.safe)))
        with self.statistics.replaced_by(self.view_statistics):
            logits = self.network(view, self.adapter).logits
        if logits.requires_grad:
            symmetric_cross_entropy(logits, targets).mean().backward()
        self.apply_gradients()
        self.teacher.update()
