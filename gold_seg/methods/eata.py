"""EATA (Niu et al., ICML 2022): entropy on reliable, non-redundant samples, held back by a Fisher penalty."""

import logging
import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from gold_seg.core.classifier import as_samples
from gold_seg.core.learning.losses import entropy
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.normalization import build_statistics, norm_parameters
from gold_seg.methods.base import Method
from gold_seg.methods.parts import BaselineSettings
from gold_seg.methods.tent import CARLATTA_OPTIMIZER
from gold_seg.settings import Count, Fraction, NonNegative

logger = logging.getLogger(__name__)
MEAN_MOMENTUM = 0.9


@dataclass
class EataSettings(BaselineSettings):
    #: A sample is reliable below this fraction of the largest entropy, log C.
    entropy_margin: Fraction = 0.4
    #: A sample is redundant from this cosine with the running mean prediction on.
    redundancy_margin: Fraction = 0.4
    fisher_weight: NonNegative = 1.0
    fisher_images: Count = 1000
    source_batch: Count = 200


class Eata(Method):
    name = "eata"
    takes_source_images = True
    Settings = EataSettings
    task_defaults = {"segmentation": {**CARLATTA_OPTIMIZER, "fisher_images": 20, "source_batch": 1}}
    stateful = ("mean_prediction", "fisher")

    def setup(self) -> None:
        self.statistics = build_statistics(self.network.model, self.settings)
        self.optimizer = build_optimizer(self.make_trainable(norm_parameters(self.network.model)), self.settings)
        self.mean_prediction: Tensor | None = None
        self.fisher: Tensor | None = None
        if self.settings.fisher_weight and self.source.images is None:
            logger.warning("No source images were given, so 'eata' drops its Fisher term. Its paper calls that ETA.")
        elif self.settings.fisher_weight:
            self.fisher = self.fisher_diagonal()

    def adapt(self, images: Tensor) -> Tensor:
        logits = self.network(images).logits
        samples = as_samples(logits)
        margin = self.settings.entropy_margin * math.log(samples.shape[1])
        entropies, shares = entropy(samples), samples.detach().softmax(1)
        chosen = entropies < margin
        if self.mean_prediction is not None:
            chosen &= F.cosine_similarity(shares, self.mean_prediction[None]) < self.settings.redundancy_margin
        if not chosen.any():
            return logits

        mean, before = shares[chosen].mean(0), self.mean_prediction
        self.mean_prediction = mean if before is None else mean.lerp(before, MEAN_MOMENTUM)
        loss = (entropies * (margin - entropies.detach()).exp())[chosen].mean()
        if self.fisher is not None:
            moved = parameters_to_vector(self.trained.values()) - parameters_to_vector(self.originals.values())
            loss = loss + self.settings.fisher_weight * (self.fisher * moved.square()).sum()
        self.descend(loss)
        return logits

    def fisher_diagonal(self) -> Tensor:
        """As in the authors' code, the mean square of each batch's gradient toward its own predictions."""
        source, parameters = self.source_images(), list(self.trained.values())
        squares = []
        for indices in torch.randperm(source.count)[: self.settings.fisher_images].split(self.settings.source_batch):
            logits = as_samples(self.network(source.load(indices.tolist())[0]).logits)
            loss = F.cross_entropy(logits, logits.argmax(1))
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
            squares.append(parameters_to_vector(gradients).square())
        return torch.stack(squares).mean(0)
