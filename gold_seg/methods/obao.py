"""OBAO (Zhu et al., ECCV 2024): a mean teacher that replays its surest test images and keeps the classes' relations."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.learning.losses import entropy
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.normalization import build_statistics
from gold_seg.gold.teacher import Teacher
from gold_seg.methods.parts import BaselineSettings
from gold_seg.methods.rmt import RobustTeacher
from gold_seg.settings import Count, Fraction, NonNegative


@dataclass
class ObaoSettings(BaselineSettings):
    teacher_momentum: Fraction = 0.999
    #: An image enters the buffer below this fraction of the largest entropy, log C.
    entropy_margin: Fraction = 0.1
    buffer_size: Count = 1000
    replay_batch: Count = 200
    replay_weight: NonNegative = 1.0
    relation_weight: NonNegative = 1.0


class Obao(RobustTeacher):
    name = "obao"
    takes_source_images = True
    takes_prototypes = True
    Settings = ObaoSettings
    stateful = ("buffer",)

    def setup(self) -> None:
        model, last_layer = self.network.model, self.network.classifier.module
        self.directions = F.normalize(self.prototypes())
        self.statistics = build_statistics(model, self.settings)
        parameters = self.make_trainable(set(model.parameters()) - set(last_layer.parameters()))
        self.optimizer = build_optimizer(parameters, self.settings)
        self.teacher = Teacher(parameters, self.settings.teacher_momentum)
        #: "pixels", "labels" and "entropies", row for row, once there are any.
        self.buffer: dict[str, Tensor] = {}

    def adapt(self, images: Tensor) -> Tensor:
        prediction, loss, plain, _ = self.self_training(images)
        if self.buffer:
            loss = loss + self.replay()
        self.descend(loss)
        self.teacher.update()
        entropies = entropy(plain.logits.detach())
        sure = entropies < self.settings.entropy_margin * math.log(prediction.shape[1])
        if sure.any():
            pixels = self.network.to_pixels(images[sure])
            self.store({"pixels": pixels, "labels": prediction[sure].argmax(1), "entropies": entropies[sure]})
        return prediction

    def replay(self) -> Tensor:
        rows = torch.randperm(len(self.buffer["labels"]))[: self.settings.replay_batch]
        pixels, labels = (self.buffer[key][rows].to(self.network.device) for key in ("pixels", "labels"))
        features, logits = self.network(self.network.from_pixels(pixels))
        fit, relations = F.cross_entropy(logits, labels), self.relation_loss(features, labels)
        return self.settings.replay_weight * fit + self.settings.relation_weight * relations

    def relation_loss(self, features: Tensor, labels: Tensor) -> Tensor:
        """Minus the cosine between two graphs of the classes present: of their mean features, and the source's."""
        present, places = labels.unique(return_inverse=True)
        means = F.normalize(features.new_zeros(len(present), features.shape[1]).index_add(0, places, features))
        source = self.directions[present]
        return -F.cosine_similarity((means @ means.T).flatten(), (source @ source.T).flatten(), dim=0)

    def store(self, new: dict[str, Tensor]) -> None:
        """New images fill the free rows, and then take those of the least sure images."""
        if not self.buffer or self.buffer["pixels"].shape[1:] != new["pixels"].shape[1:]:
            self.buffer = {key: rows[:0] for key, rows in new.items()}
        free = self.settings.buffer_size - len(self.buffer["labels"])
        if free > 0:
            self.buffer = {key: torch.cat([self.buffer[key].to(rows), rows[:free]]) for key, rows in new.items()}
        evicted = self.buffer["entropies"].argsort(descending=True, stable=True)[: len(new["labels"][free:])]
        for key, rows in new.items():
            kept = self.buffer[key] = self.buffer[key].to(rows)
            kept[evicted] = rows[free : free + len(evicted)]
