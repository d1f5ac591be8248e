"""AdaContrast (Chen et al., CVPR 2022): pseudo-labels voted by neighbours, trained jointly with class-aware MoCo."""

from dataclasses import dataclass
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from torchvision.transforms import v2

from gold_seg.core.learning.losses import entropy
from gold_seg.core.learning.optimizers import OptimizerSettings, build_optimizer
from gold_seg.core.normalization import BatchStatistics
from gold_seg.core.statistics.moments import Moments, source_moments
from gold_seg.gold.teacher import Teacher
from gold_seg.methods.base import Method
from gold_seg.settings import Count, Fraction, NonNegative, Positive

STATISTICS_RATE = 0.1
#: MoCo v2's augmentation, less its crop.
STRONG = v2.Compose(
    [
        v2.RandomApply([v2.ColorJitter(0.4, 0.4, 0.4, 0.1)], 0.8),
        v2.RandomGrayscale(0.2),
        v2.RandomApply([v2.GaussianBlur(11, (0.1, 2.0))], 0.5),
        v2.RandomHorizontalFlip(),
    ]
)


@dataclass
class AdaContrastSettings(OptimizerSettings):
    optimizer: Literal["adam", "sgd"] = "sgd"
    lr: NonNegative = 2e-4
    weight_decay: NonNegative = 1e-4
    teacher_momentum: Fraction = 0.999
    temperature: Positive = 0.07
    queue_size: Count = 16384
    neighbours: Count = 10
    #: Until this many images have passed, a pseudo-label is the model's own prediction.
    vote_after: Count = 1024


class TrainingStatistics(BatchStatistics):
    """BatchNorm as in training: the student's batches move running statistics, and those make the predictions."""

    role: Literal["prediction", "student", "teacher"] = "prediction"

    def moments_for(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        if self.role == "prediction":
            return self.current.get(name)
        chosen = super().moments_for(name, layer, inputs)
        if chosen is not None and self.role == "student":
            mean, variance = self.current.get(name) or source_moments(layer)
            chosen = self.current[name] = mean.clone(), variance.clone()
        return chosen

    def training_momentum(self) -> float | None:
        return {"student": STATISTICS_RATE, "teacher": 1.0}.get(self.role)


class AdaContrast(Method):
    name = "adacontrast"
    Settings = AdaContrastSettings
    tasks = ("classification",)
    stateful = ("teacher", "keys", "key_labels", "bank_features", "bank_shares", "seen")
    statistics: TrainingStatistics

    def setup(self) -> None:
        classifier, device, size = self.network.classifier, self.network.device, self.settings.queue_size
        self.statistics = TrainingStatistics(self.network.model)
        parameters = self.make_trainable(self.network.model.parameters())
        self.optimizer = build_optimizer(parameters, self.settings)
        self.optimizer.param_groups[0]["nesterov"] = True
        self.teacher = Teacher(parameters, self.settings.teacher_momentum)
        self.keys = F.normalize(torch.randn(size, classifier.width)).to(device)
        self.key_labels = torch.randint(classifier.classes, (size,)).to(device)
        self.bank_features = torch.zeros(size, classifier.width, device=device)
        self.bank_shares = torch.zeros(size, classifier.classes, device=device)
        self.seen = 0

    def adapt(self, images: Tensor) -> Tensor:
        with torch.no_grad():
            prediction = self.network(images).logits
        try:
            self.learn(images)
        finally:
            self.statistics.role = "prediction"
        return prediction

    def learn(self, images: Tensor) -> None:
        network, pixels = self.network, self.network.to_pixels(images).clamp(0, 1)
        mirrored = (torch.rand(len(pixels), 1, 1, 1) < 0.5).to(pixels.device)
        weak = network.from_pixels(torch.where(mirrored, pixels.flip(3), pixels))
        first, second = (network.from_pixels(torch.stack([STRONG(each) for each in pixels])) for _ in range(2))

        self.statistics.role = "teacher"
        with self.teacher.applied():
            keys, remembered = F.normalize(network(second).features), network(weak)
        self.statistics.role = "student"
        with torch.no_grad():
            labels = self.pseudo_labels(*network(weak))
        features, logits = network(first)
        diversity = entropy(logits.log_softmax(1).logsumexp(0, keepdim=True)).sum()
        self.descend(F.cross_entropy(logits, labels) + self.contrast(F.normalize(features), keys, labels) - diversity)
        self.teacher.update()

        rows = torch.arange(self.seen, self.seen + len(labels), device=labels.device) % len(self.keys)
        self.keys[rows], self.key_labels[rows] = keys.float(), labels
        self.bank_features[rows] = F.normalize(remembered.features.float())
        self.bank_shares[rows] = remembered.logits.float().softmax(1)
        self.seen += len(labels)

    def pseudo_labels(self, features: Tensor, logits: Tensor) -> Tensor:
        if self.seen < self.settings.vote_after:
            return logits.argmax(1)
        bank = self.bank_features[: self.seen]
        nearest = (features @ bank.T).topk(min(self.settings.neighbours, len(bank))).indices
        return self.bank_shares[nearest].mean(1).argmax(1)

    def contrast(self, queries: Tensor, keys: Tensor, labels: Tensor) -> Tensor:
        """InfoNCE in which no key of the query's own class is a negative."""
        negatives = (queries @ self.keys.T).masked_fill(labels[:, None] == self.key_labels, -torch.inf)
        scores = torch.cat([(queries * keys).sum(1, keepdim=True), negatives], 1) / self.settings.temperature
        return -scores.log_softmax(1)[:, 0].mean()
