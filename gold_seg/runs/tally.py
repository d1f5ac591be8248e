"""What a run has measured so far."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from gold_seg.core.state import Stateful
from gold_seg.models.predictors.base import Prediction
from gold_seg.runs.metrics import Metric
from gold_seg.streams.base import Sample

LISTED = 100
MOST_CLASS_SHARES = 200


class Tally(Stateful):
    """The score and time of one model, on all frames and on each of several `cameras`."""

    stateful = ("metric", "frames", "seconds", "cameras")

    def __init__(self, metric: Metric, cameras: Sequence[str] = ()) -> None:
        self.metric = metric
        self.frames = 0
        self.seconds = 0.0
        self.cameras = {camera: Tally(copy.deepcopy(metric)) for camera in cameras}

    def add(self, samples: list[Sample], prediction: Prediction) -> dict[str, Any]:
        """Count a batch, and return its figures for the log."""
        score, key = self.metric.process(samples, prediction.ids), self.metric.key
        if own := self.cameras.get(samples[0].camera or ""):
            own.add(samples, prediction)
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
        results = {"seconds_per_frame": self.seconds / self.frames, **self.metric.evaluate()}
        cameras = {name: {"frames": own.frames, **own.results()} for name, own in self.cameras.items() if own.frames}
        return results | ({"cameras": cameras} if cameras else {})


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
