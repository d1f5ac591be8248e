"""The average gradient outer product (AGOP) G of the top logit, and its leading eigenvectors."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from gold_seg.core.classifier import Classifier, as_samples
from gold_seg.core.state import Stateful

AUTOGRAD_SAMPLES = 512


def _precise(matrix: Tensor) -> Tensor:
    """In float64 and on the host, since Apple's GPUs have neither that type nor all decompositions."""
    return matrix.cpu().double()


class Agop(Stateful, ABC):
    """G ← (1 − rate) G + rate · mean(g gᵀ) over the samples whose top softmax is at least `confidence`."""

    def __init__(self, classifier: Classifier, rate: float, confidence: float) -> None:
        self.classifier = classifier
        self.rate = rate
        self.confidence = confidence

    @abstractmethod
    def update(self, features: Tensor, logits: Tensor, unadapted: Tensor) -> None:
        """`logits` tell which samples are confident, and the `unadapted` ones which logit is the top one.

        With no confident sample, G stays.
        """

    @abstractmethod
    def matrix(self) -> Tensor:
        """G, (L, L)."""

    def eigen(self, rank: int) -> tuple[Tensor, Tensor]:
        """The largest eigenvalues (rank,), descending, and their eigenvectors (L, rank)."""
        values, vectors = torch.linalg.eigh(_precise(self.matrix()))
        device = self.classifier.device
        return values.flip(0)[:rank].clamp_min(0).float().to(device), vectors.flip(1)[:, :rank].float().to(device)


class LinearAgop(Agop):
    """For a linear classifier g is a row of W, so G = Wᵀ diag(class weights) W, and only those weights are kept.

    They start at `start`: 1 gives the paper's WᵀW.
    """

    stateful = ("class_weights",)

    def __init__(self, classifier: Classifier, rate: float, confidence: float, start: float = 1.0) -> None:
        super().__init__(classifier, rate, confidence)
        self.class_weights = torch.full((classifier.classes,), start, device=classifier.device)

    @torch.no_grad()
    def update(self, features: Tensor, logits: Tensor, unadapted: Tensor) -> None:
        top, classes = as_samples(logits).float().softmax(1).amax(1), as_samples(unadapted).max(1).indices
        counts = torch.zeros_like(self.class_weights).index_add_(0, classes, (top >= self.confidence).float())
        total = counts.sum()
        # No branch on a tensor's value, so a GPU never waits for the host.
        self.class_weights = self.class_weights.lerp(counts / total.clamp_min(1), self.rate * total.clamp_max(1))

    def factor(self) -> Tensor:
        """R, (C · taps, L), with G = RᵀR."""
        return (self.classifier.rows().float() * self.class_weights.sqrt()[:, None, None]).flatten(0, 1)

    def matrix(self) -> Tensor:
        factor = self.factor()
        return factor.T @ factor

    def eigen(self, rank: int) -> tuple[Tensor, Tensor]:
        factor = self.factor()
        # Past the factor's own rank the eigenvalues are 0, and any orthonormal completion is an eigenbasis.
        _, singular, directions = torch.linalg.svd(_precise(factor), full_matrices=rank > len(factor))
        values = torch.zeros(rank, device=factor.device)
        values[: len(singular)] = singular[:rank].square().float().to(factor.device)
        return values, directions[:rank].T.float().to(factor.device)


class AutogradAgop(Agop):
    """For any other classifier: gradients by autograd, on a sample of the confident features. G starts at 0."""

    stateful = ("gram",)

    def __init__(self, classifier: Classifier, rate: float, confidence: float) -> None:
        super().__init__(classifier, rate, confidence)
        self.gram = torch.zeros(classifier.width, classifier.width, device=classifier.device)

    def update(self, features: Tensor, logits: Tensor, unadapted: Tensor) -> None:
        confident = as_samples(logits.detach()).softmax(1).amax(1) >= self.confidence
        samples = as_samples(features.detach())[confident]
        if not len(samples):
            return
        samples = samples[torch.randperm(len(samples))[:AUTOGRAD_SAMPLES]].requires_grad_()
        with torch.enable_grad():
            shaped = samples[:, :, None, None] if features.dim() == 4 else samples
            (gradients,) = torch.autograd.grad(self.classifier(shaped).amax(1).sum(), samples)
        self.gram = self.gram.lerp((gradients.T @ gradients).float() / len(samples), self.rate)

    def matrix(self) -> Tensor:
        return self.gram
