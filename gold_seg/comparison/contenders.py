"""The two sides of a comparison: anything that turns a frame into class ids."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gold_seg.comparison.trained_on import recorded
from gold_seg.errors import UserError
from gold_seg.methods.cameras import Cameras
from gold_seg.models.predictors.base import Predictor
from gold_seg.streams.base import Sample


@dataclass(frozen=True)
class Contender:
    """One that adapts has a `reset`, which starts a camera's state anew. `predict` never sees a label."""

    name: str
    sha256: str
    predict: Callable[[Sample], np.ndarray]
    reset: Callable[[str], None] | None = None
    #: A sentence, if the model is fed on a wrong scale, so that a gain over it means nothing.
    misfed: str = ""
    #: The signatures of the frames that it was trained on, as far as it knows them.
    trained_on: Sequence[str] = ()

    @classmethod
    def of(cls, predictor: Predictor, name: str, cameras: Cameras | None = None, setup: Any = None) -> "Contender":
        """`cameras` hold the predictor's method, if it has one. `setup` is what else decides its output, as JSON."""

        def predict(sample: Sample) -> np.ndarray:
            with cameras.selected(sample.camera or "") if cameras else nullcontext():
                return predictor(predictor.frames_of([sample])).ids[0]

        def reset(camera: str) -> None:
            assert cameras is not None
            with cameras.selected(camera):
                cameras.reset()

        weights = predictor.description["weights_sha256"]
        sha256, misfed = digest([weights, setup]) if setup else weights, predictor.description.get("misfed", "")
        return cls(name, sha256, predict, reset if cameras else None, misfed, recorded(predictor.trained_on, name))


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_unnamed(classes: Sequence[str]) -> bool:
    return list(classes) == [f"class {each}" for each in range(len(classes))]


def require_same_classes(own: list[str], other: list[str], name: object) -> None:
    if len(own) != len(other):
        raise UserError(f"{name} has {len(other)} classes and the model {len(own)}, so they can't be compared.")
    for at, (one, another) in enumerate(zip(own, other, strict=True)):
        if one.casefold() != another.casefold() and not is_unnamed(own) and not is_unnamed(other):
            raise UserError(f"{name} has other classes than the model: its class {at} is '{another}', not '{one}'.")
