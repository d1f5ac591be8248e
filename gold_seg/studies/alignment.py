"""How well the tracked subspace holds the least-norm correction of the features, and the AGOP's spectral energy.

For a linear classifier, every AGOP and every correction ΔF* = ΔY (Wᵀ)† lie in W's row space. With r ≥ rank W, V holds
all of ΔF* whatever the stream does. So the measure that can fail takes only V's leading half of that rank.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.classifier import as_samples
from gold_seg.core.network import overridden
from gold_seg.gold.subspace import GoldenSubspace
from gold_seg.runs.loop import Run
from gold_seg.streams.base import IGNORE, Sample
from gold_seg.streams.batches import Batch

#: Singular values below this fraction of the largest are the rounding noise of float32 weights.
NOISE = 1e-5
MOST_POINTS = 50


class LeastNorm:
    """Compares subspaces with ΔF*, for a classifier's `rows` (C, taps, L) and its first basis `start` (L, r)."""

    def __init__(self, rows: Tensor, start: Tensor) -> None:
        rows = rows.cpu().double()
        # Over several taps, the correction is the one that is the same at each of them.
        self.inverse = torch.linalg.pinv(rows.sum(1).T, rtol=NOISE)
        self.leading = min(start.shape[1], max(1, int(torch.linalg.matrix_rank(rows.sum(1), rtol=NOISE)) // 2))
        self.chance = min(1, self.leading / int(torch.linalg.matrix_rank(rows.flatten(0, 1), rtol=NOISE)))
        self.start = start.to("cpu", torch.float64, copy=True)

    def shares(self, basis: Tensor, logits: Tensor, labels: Tensor) -> dict[str, float] | None:
        """Of ‖ΔF*‖², in percent. ΔY = one-hot − softmax, the cross-entropy's descent direction at `logits` (N, C)."""
        wanted = F.one_hot(labels, logits.shape[1]) - logits.double().softmax(1)
        # Its triangular factor has the same ΔYᵀΔY, and at most C rows.
        correction = torch.linalg.qr(wanted, mode="r").R @ self.inverse
        total = correction.square().sum()
        if not total > 0:
            return None
        basis, leading = basis.cpu().double(), self.leading
        parts = {
            "tracked": correction @ basis[:, :leading],
            "never updated": correction @ self.start[:, :leading],
            "best possible": torch.linalg.svdvals(correction)[:leading],
            "all r directions": correction @ basis,
        }
        shares = {name: float(100 * part.square().sum() / total) for name, part in parts.items()}
        return shares | {"chance": 100 * self.chance}


def spectral_energy(matrix: Tensor) -> list[float]:
    """κ(k) in percent, for k = 1, 2, ... Empty for a matrix of zeros."""
    values = torch.linalg.eigvalsh(matrix.cpu().double()).flip(0).clamp_min(0)
    return (100 * values.cumsum(0) / values.sum()).tolist() if values.sum() > 0 else []


class AlignmentRun(Run):
    """Labels meet only the method's output. A method without a `subspace` runs as usual."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.subspace: GoldenSubspace | None = getattr(self.method, "subspace", None)
        self.least_norm: LeastNorm | None = None
        self.shares: dict[int, dict[str, float]] = {}
        if self.subspace:
            self.first_energy = spectral_energy(self.subspace.agop.matrix())
            if (classifier := self.subspace.agop.classifier).linear:
                self.least_norm = LeastNorm(classifier.rows(), self.subspace.adapter.basis)

    def step(self, batch: Batch) -> None:
        if not self.subspace or not self.least_norm or not batch.samples:
            return super().step(batch)
        predictor, outputs = self.experiment.predictor, []
        predict, basis = predictor.predict, self.subspace.adapter.basis.clone()

        def recorded(frames: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
            outputs.append(predict(frames))
            return outputs[-1]

        with overridden(predictor, "predict", recorded):
            super().step(batch)
        logits, labels = _labelled(outputs[0][1].cpu(), batch.samples)
        if len(labels) and (shares := self.least_norm.shares(basis, logits, labels)):
            self.shares[batch.end] = shares

    def results(self) -> dict[str, Any]:
        probe: dict[str, Any] = {"tables": {}, "curves": {}}
        if self.least_norm and self.shares:
            self._add_alignment(probe, self.least_norm.leading)
        if self.subspace:
            self._add_energy(probe, spectral_energy(self.subspace.agop.matrix()), self.subspace.rank)
        return super().results() | {"probe": probe}

    def _add_alignment(self, probe: dict[str, Any], leading: int) -> None:
        ends = list(self.shares)
        lines = {name: np.array([each[name] for each in self.shares.values()]) for name in self.shares[ends[0]]}
        means = {name: float(values.mean()) for name, values in lines.items()}
        probe["tables"]["Share of the least-norm correction in k directions (%)"] = {"k": leading, **means}
        stretches = np.array_split(np.arange(len(ends)), min(len(ends), MOST_POINTS))
        probe["curves"]["alignment"] = {
            "x_label": "frames",
            "y_label": f"share of ‖ΔF*‖² in {leading} directions (%)",
            "x": [ends[each[-1]] for each in stretches],
            "lines": {name: [float(values[each].mean()) for each in stretches] for name, values in lines.items()},
        }

    def _add_energy(self, probe: dict[str, Any], last: list[float], rank: int) -> None:
        lines = {name: values for name, values in (("start", self.first_energy), ("end", last)) if values}
        figures = probe["tables"].setdefault("Spectral energy of the AGOP", {})
        for name, values in lines.items():
            figures |= {f"k for 99 %, {name}": _reaching(values, 99), f"% in r, {name}": values[rank - 1]}
        count = max((_reaching(values, 99.999) for values in lines.values()), default=0)
        probe["curves"]["spectral energy"] = {
            "x_label": "k",
            "y_label": "κ(k) (%)",
            "x": list(range(1, count + 1)),
            "lines": {name: values[:count] for name, values in lines.items()},
        }


def _reaching(energy: list[float], percent: float) -> int:
    return int(np.searchsorted(energy, percent)) + 1


def _labelled(logits: Tensor, samples: list[Sample]) -> tuple[Tensor, Tensor]:
    """The logits (N, C) and labels (N,) of the images or pixels that have a label."""
    chosen = [index for index, sample in enumerate(samples) if sample.label is not None]
    labels = torch.from_numpy(np.array([samples[index].label for index in chosen], dtype=np.int64))
    if logits.dim() == 2 or not chosen:
        return logits[chosen], labels
    labels = F.interpolate(labels[:, None].float(), logits.shape[2:]).long().flatten()
    return as_samples(logits[chosen])[labels != IGNORE], labels[labels != IGNORE]
