"""Scores in percent, over the whole stream and by domain and round."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from gold_seg.core.iou import UNION, WANTED, figure, iou, mean_iou, overlaps
from gold_seg.errors import UserError
from gold_seg.streams.base import IGNORE, NO_CLASS, Sample


class Metric(ABC):
    """Keeps a table of counts per round and domain. `key` names the score in results."""

    key: str

    def __init__(self, classes: Sequence[str]) -> None:
        self.classes = classes
        self.counts: dict[tuple[int, str], np.ndarray] = {}

    def process(self, samples: Sequence[Sample], predictions: Sequence[np.ndarray]) -> float | None:
        """Add a batch, and return its own score."""
        tables = []
        for sample, prediction in zip(samples, predictions, strict=True):
            if sample.label is not None:
                tables.append(self.count(sample, prediction))
                part = sample.round, sample.domain
                self.counts[part] = self.counts.get(part, 0) + tables[-1]
        return self.score(tables)

    def running(self) -> float | None:
        return self.score(list(self.counts.values()))

    def counts_by(self, field: int) -> dict[Any, np.ndarray]:
        """By round (0) or by domain (1), in the order of the stream."""
        totals: dict[Any, np.ndarray] = {}
        for part, table in self.counts.items():
            totals[part[field]] = totals.get(part[field], 0) + table
        return totals

    def scores_by(self, field: int) -> dict[Any, float | None]:
        return {name: self.score([table]) for name, table in self.counts_by(field).items()}

    def evaluate(self) -> dict[str, Any]:
        if not self.counts:
            return {}
        rounds = list(self.scores_by(0).values())
        return self.summary() | ({"rounds": rounds} if len(rounds) > 1 else {})

    def state_dict(self) -> dict[str, Any]:
        return {"counts": [(*part, torch.from_numpy(table)) for part, table in self.counts.items()]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.counts = {(number, domain): table.numpy() for number, domain, table in state["counts"]}

    @abstractmethod
    def count(self, sample: Sample, prediction: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def score(self, tables: list[np.ndarray]) -> float | None: ...

    @abstractmethod
    def summary(self) -> dict[str, Any]: ...


class MeanIoU(Metric):
    """As mmseg's `IoUMetric`: a class that is neither in the labels nor predicted is left out of the mean.

    So is `void`, the id of unlabelled pixels, in a model that has an output for it.
    """

    key = "miou"

    def __init__(self, classes: Sequence[str], void: int | None = None) -> None:
        super().__init__(classes)
        self.scored = np.arange(len(classes)) != void

    def count(self, sample: Sample, prediction: np.ndarray) -> np.ndarray:
        label, classes = np.asarray(sample.label), len(self.classes)
        if (strangers := label[(label >= classes) & (label != NO_CLASS) & (label != IGNORE)]).size:
            raise UserError(
                f"The label of {sample.name} has id {strangers.max()}, and the model has {classes} classes."
            )
        return overlaps(label, prediction, classes) * self.scored

    def score(self, tables: list[np.ndarray]) -> float | None:
        return figure(mean_iou(np.sum(tables, 0), self.scored)) if tables else None

    def summary(self) -> dict[str, Any]:
        domains, total = self.scores_by(1), np.sum(list(self.counts.values()), 0)
        summary: dict[str, Any] = {
            "miou": self.running(),
            "iou": dict(zip(self.classes, map(figure, iou(total)), strict=True)),
            "judged_miou": figure(mean_iou(total)),
            "never_labelled": [self.classes[int(each)] for each in np.flatnonzero(total[UNION] * (total[WANTED] == 0))],
        }
        if len(domains) > 1:
            judged = {name: figure(mean_iou(table)) for name, table in self.counts_by(1).items()}
            summary |= {"mious": domains, "judged_mious": judged}
        return summary | (self._by_part() if len(self.counts) > 1 else {})

    def _by_part(self) -> dict[str, Any]:
        """As the ACDC papers score: each round of each condition on its own, and then the mean of those."""
        rounds: dict[int, dict[str, float | None]] = {}
        for (number, domain), table in self.counts.items():
            rounds.setdefault(number, {})[domain or "all"] = self.score([table])
        scores = [score for parts in rounds.values() for score in parts.values() if score is not None]
        return {"mious_by_round": list(rounds.values()), "mean_of_parts": float(np.mean(scores)) if scores else None}


class ErrorRate(Metric):
    """The summary's `error` is the mean over domains, as in published tables."""

    key = "error"

    def count(self, sample: Sample, prediction: np.ndarray) -> np.ndarray:
        if not 0 <= int(np.asarray(sample.label)) < len(self.classes):
            raise UserError(f"{sample.name} has label {sample.label}, and the model has {len(self.classes)} classes.")
        return np.array([prediction != sample.label, 1], dtype=np.int64)

    def score(self, tables: list[np.ndarray]) -> float | None:
        if not tables:
            return None
        wrong, seen = np.sum(tables, 0)
        return float(100 * wrong / seen)

    def summary(self) -> dict[str, Any]:
        errors = {domain or "all": error or 0.0 for domain, error in self.scores_by(1).items()}
        return {"error": float(np.mean(list(errors.values()))), "errors": errors}
