"""The adapter together with the AGOP that keeps its basis current."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from gold_seg.core.classifier import Classifier
from gold_seg.core.state import Stateful
from gold_seg.gold.adapter import SubspaceAdapter
from gold_seg.gold.agop import Agop, AutogradAgop, LinearAgop
from gold_seg.settings import Count, Fraction

REPORTED_EIGENVALUES = 32


@dataclass
class SubspaceSettings:
    """The paper's r, τ, α and T_eig, and the switches of its ablation.

    `basis` is where V starts: at the eigenvectors of WᵀW, at random, or nowhere (no adapter).
    With `agop_rate` 0 it stays there.
    """

    rank: Count = 64
    confidence: Fraction = 0.8
    agop_rate: Fraction = 0.02
    refresh_every: Count = 10
    basis: Literal["classifier", "random", "none"] = "classifier"


class GoldenSubspace(Stateful):
    stateful = ("agop", "adapter", "spectrum", "batches", "drift")

    def __init__(self, classifier: Classifier, settings: SubspaceSettings, rank: int, full: bool = False) -> None:
        self.settings = settings
        #: Without it S stays 0, and the adapter does nothing.
        self.active = settings.basis != "none" and classifier.found
        self.rank = min(rank, classifier.width)
        self.agop: Agop
        if classifier.linear:
            start = 0.0 if settings.basis == "random" else 1.0
            self.agop = LinearAgop(classifier, settings.agop_rate, settings.confidence, start)
        else:
            self.agop = AutogradAgop(classifier, settings.agop_rate, settings.confidence)
        self.spectrum, basis = self.agop.eigen(self.rank)
        if settings.basis == "random":
            basis = torch.linalg.qr(torch.randn(basis.shape)).Q.to(basis.device)
        self.adapter = SubspaceAdapter(basis, full)
        self.adapter.scale.requires_grad_(self.active)
        self.batches = 0
        self.drift = 0.0

    def observe(self, features: Tensor, logits: Tensor, unadapted: Tensor | None = None) -> None:
        """Take a batch into G, and refresh V when it is due. Call it after any backward pass through the adapter.

        `unadapted` are the logits of the `features` themselves. A caller saves their cost by leaving them out.
        """
        if self.settings.agop_rate == 0 or not self.active:
            return
        self.agop.update(features, logits, logits if unadapted is None else unadapted)
        self.batches += 1
        without_start = self.batches == 1 and isinstance(self.agop, AutogradAgop)
        if without_start or self.batches % self.settings.refresh_every == 0:
            self.refresh()

    def refresh(self) -> None:
        before = self.adapter.basis * self.spectrum.sqrt()
        self.spectrum, basis = self.agop.eigen(self.rank)
        with torch.autocast(basis.device.type, enabled=False):
            self.adapter.rebase(basis)
            self.drift = 1 - _cosine(before, basis * self.spectrum.sqrt())

    def signals(self) -> dict[str, float | list[float]]:
        """`drift` is 1 − the cosine between G at the last refresh and at the one before."""
        return {
            "spectrum": self.spectrum[:REPORTED_EIGENVALUES].tolist(),
            "drift": self.drift,
            "adapter_norm": self.adapter.scale.detach().norm().item(),
        }


def effective_rank(classifier: Classifier, settings: SubspaceSettings) -> int:
    """Directions past a linear classifier's own rank can't move a logit."""
    return min(settings.rank, len(classifier.rows().flatten(0, 1))) if classifier.linear else settings.rank


def _cosine(first: Tensor, second: Tensor) -> float:
    """Between A Aᵀ and B Bᵀ, from the factors A and B."""
    lengths = (first.T @ first).norm() * (second.T @ second).norm()
    return min(1.0, ((first.T @ second).square().sum() / lengths.clamp_min(1e-30)).item())
