"""RoTTA (Yuan, Xie and Li, CVPR 2023): a mean teacher and its statistics learn from a class-balanced memory."""

import math
from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.classifier import as_samples
from gold_seg.core.learning.losses import cross_entropy, entropy
from gold_seg.core.learning.optimizers import OptimizerSettings, build_optimizer
from gold_seg.core.normalization import Statistics, norm_parameters
from gold_seg.core.state import Stateful
from gold_seg.core.statistics.moments import Moments, blend, source_moments
from gold_seg.gold.teacher import Teacher
from gold_seg.methods.base import Method
from gold_seg.methods.parts import strongly_augmented
from gold_seg.settings import Count, Fraction, NonNegative


@dataclass
class RottaSettings(OptimizerSettings):
    teacher_momentum: Fraction = 0.999
    #: The memory's weight in the running statistics at each step.
    norm_rate: Fraction = 0.05
    memory_size: Count = 64
    #: In images.
    step_every: Count = 64
    #: The paper's λ_t and λ_u: how much age and uncertainty count against a remembered image.
    age_weight: NonNegative = 1.0
    uncertainty_weight: NonNegative = 1.0


class RobustStatistics(Statistics):
    """Running statistics that only the memory moves. The teacher's are `current`, and make the predictions."""

    stateful = ("student",)
    role: Literal["prediction", "student", "teacher"] = "prediction"

    def __init__(self, model: nn.Module, rate: float) -> None:
        super().__init__(model)
        self.rate = rate
        self.student: dict[str, Moments] = {}

    def moments_for(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        running = self.student if self.role == "student" else self.current
        if self.role != "prediction":
            variance, mean = torch.var_mean(as_samples(inputs).float(), 0, correction=0)
            mean, variance = blend(running.get(name) or source_moments(layer), (mean, variance), self.rate)
            running[name] = mean.detach(), variance.detach()
            return mean, variance
        return running.get(name)


class Memory(Stateful):
    """An even share for each predicted class. The oldest and least sure image gives way to a better one."""

    stateful = ("items", "seen")

    def __init__(self, classes: int, settings: RottaSettings) -> None:
        self.classes, self.settings = classes, settings
        self.items: list[dict[str, Any]] = []
        self.seen = 0

    def offer(self, image: Tensor, label: int, uncertainty: float) -> None:
        new, size = {"label": label, "uncertainty": uncertainty, "arrival": self.seen}, self.settings.memory_size
        self.items = [item for item in self.items if item["image"].shape == image.shape]
        counts = Counter(item["label"] for item in self.items)
        if counts[label] >= size / self.classes:
            crowded = {label}
        else:
            most = max(counts.values(), default=0)
            crowded = {each for each in counts if counts[each] == most} if len(self.items) >= size else set()
        rivals = [(self.badness(item), row) for row, item in enumerate(self.items) if item["label"] in crowded]
        if not rivals or max(rivals)[0] > self.badness(new):
            if rivals:
                del self.items[max(rivals)[1]]
            self.items.append(new | {"image": image.clone()})
        self.seen += 1

    def age(self, item: dict[str, Any]) -> float:
        return (self.seen - item["arrival"]) / self.settings.memory_size

    def badness(self, item: dict[str, Any]) -> float:
        staleness, doubt = 1 / (1 + math.exp(-self.age(item))), item["uncertainty"] / math.log(self.classes)
        return self.settings.age_weight * staleness + self.settings.uncertainty_weight * doubt


class Rotta(Method):
    name = "rotta"
    Settings = RottaSettings
    tasks = ("classification",)
    stateful = ("teacher", "memory")
    statistics: RobustStatistics

    def setup(self) -> None:
        self.statistics = RobustStatistics(self.network.model, self.settings.norm_rate)
        parameters = self.make_trainable(norm_parameters(self.network.model))
        self.optimizer = build_optimizer(parameters, self.settings)
        self.teacher = Teacher(parameters, self.settings.teacher_momentum)
        self.memory = Memory(self.network.classifier.classes, self.settings)

    def predicting_weights(self) -> AbstractContextManager[None]:
        return self.teacher.applied()

    def adapt(self, images: Tensor) -> Tensor:
        logits = self.infer(images)
        for image, label, uncertainty in zip(images, logits.argmax(1).tolist(), entropy(logits).tolist(), strict=True):
            self.memory.offer(image, label, uncertainty)
            if self.memory.seen % self.settings.step_every == 0:
                self.learn()
        return logits

    def learn(self) -> None:
        images = torch.stack([item["image"] for item in self.memory.items])
        try:
            self.statistics.role = "teacher"
            target = self.infer(images)
            self.statistics.role = "student"
            logits = self.network(strongly_augmented(self.network, images)).logits
        finally:
            self.statistics.role = "prediction"
        ages = target.new_tensor([self.memory.age(item) for item in self.memory.items])
        self.descend(((-ages).sigmoid() * cross_entropy(logits, target)).mean())
        self.teacher.update()
