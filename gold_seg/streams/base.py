"""What the run loop asks of a source of frames."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

IGNORE = 255
#: A label that is scored and is none of the model's classes, so that any prediction there is wrong.
NO_CLASS = 254


@dataclass(frozen=True)
class Sample:
    """One frame or image.

    `name` is unique in its stream and usable as a relative file name: a frame's stem, as a rule.
    `image` is uint8 RGB, (H, W, 3). `label` is a class id, or a uint8 map (H, W) of class ids and `IGNORE`.
    """

    name: str
    image: np.ndarray
    label: np.ndarray | int | None = None
    domain: str = ""
    round: int = 1
    #: The image's file, if it has one, for a model that wants more of it than 8-bit RGB.
    path: Path | None = None
    #: Which camera took it, in a stream of several.
    camera: str | None = None


@dataclass(frozen=True)
class Unreadable:
    """Takes the position of a frame that could not be decoded. The run skips and counts it."""

    name: str
    reason: str


class Stream(ABC):
    """Frames in order, read one at a time. Constructors raise `UserError` for whatever can be known up front."""

    labelled: bool = False
    #: The number of positions, or None for a live source.
    length: int | None = None
    #: Frames per second, where the source has a rate.
    rate: float | None = None
    #: What the user must be told before the run, such as that a stand-in replaces an absent benchmark.
    notice: str = ""
    #: Every `Sample.camera` of a stream of several cameras. Its `rate` is that of one of them.
    cameras: tuple[str, ...] = ()

    @abstractmethod
    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        """Yield one item per position from `start` on. Closing the generator frees what it opened."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The `data` entry of results.json: `kind`, and whatever else tells a reader what was run."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A quick digest that changes with the content, so that a run is never resumed on other input."""
