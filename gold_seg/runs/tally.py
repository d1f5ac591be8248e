"""What a run has measured so far."""

from typing import Any

import numpy as np

from gold_seg.core.state import Stateful
from gold_seg.predictors.base import Prediction
from gold_seg.runs.metrics import Metric
from gold_seg.streams.base import Sample

LISTED = 100
MOST_CLASS_SHARES = 200


class Tally(Stateful):
    """The score and time of one model."""

    stateful = ("metric", "frames", "seconds")

    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.frames = 0
        self.seconds = 0.0

    def add(self, samples: list[Sample], prediction: Prediction) -> dict[str, Any]:
        """Count a batch, and return its figures for the log."""
        score, key = self.metric.process(samples, prediction.ids), self.metric.key
        self.frames += len(samples)
        self.seconds += prediction.seconds
        scores = {key: score, f"running_{key}": self.metric.running()} if self.metric.counts else {}
        return {"seconds": prediction.seconds, "confidence": prediction.confidence, **scores}

    def class_shares(self, prediction: Prediction) -> dict[str, list[float]]:
        classes = len(self.metric.classes)
        if classes > MOST_CLASS_SHARES:
            return {}
        ids = np.concatenate([np.ravel(each) for each in prediction.ids])
        return {"class_shares": (np.bincount(ids, minlength=classes) / len(ids)).round(5).tolist()}

    def results(self) -> dict[str, Any]:
        return {"seconds_per_frame": self.seconds / self.frames, **self.metric.evaluate()}


class Incidents(Stateful):
    """Counts them all and lists the first, so that memory stays flat."""

    stateful = ("count", "listed")

    def __init__(self) -> None:
        self.count = 0
        self.listed: list[dict[str, Any]] = []

    def add(self, **incident: Any) -> None:
        self.count += 1
        if len(self.listed) < LISTED:
            self.listed.append(incident)
