"""What the run loop asks of a source of frames."""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gold_seg.errors import UserError

logger = logging.getLogger(__name__)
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
    #: The input, subfolder, video or bag that it is from, by a name that is unique in its stream.
    drive: str = ""


@dataclass(frozen=True)
class Unreadable:
    """Takes the position of a frame that could not be decoded. The run skips and counts it."""

    name: str
    reason: str


class NoFramesError(UserError):
    """A video or bag gives no frame. Among others in a folder, it is passed over with a notice."""


#: Samples with their positions, which rise.
Picked = Generator[tuple[int, Sample], None, None]


class Stream(ABC):
    """Frames in order, read one at a time. Constructors raise `UserError` for whatever can be known up front."""

    labelled: bool = False
    #: The number of positions, or None for a live source.
    length: int | None = None
    #: Frames per second, where the source has a rate.
    rate: float | None = None
    #: What the user must be told before the run, such as that a stand-in replaces an absent benchmark.
    notice: str = ""
    #: The file names of recordings that are cut off or damaged, so that frames are missing with no `Unreadable`.
    incomplete: tuple[str, ...] = ()
    #: Every `Sample.camera` of a stream of several cameras. Its `rate` is that of one of them.
    cameras: tuple[str, ...] = ()
    #: The frames per second of each of those, where it is known.
    camera_rates: Mapping[str, float | None] = {}
    #: Whether `read` starts anywhere at no cost.
    seekable: bool = False

    @abstractmethod
    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        """Yield one item per position from `start` on. Closing the generator frees what it opened."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The `data` entry of results.json: `kind`, and whatever else tells a reader what was run."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A quick digest that changes with the content, so that a run is never resumed on other input."""

    def drives(self) -> dict[str, "Stream"]:
        """Each `Sample.drive` as a stream of its own, in their order. Samples keep their names."""
        return {"": self}

    def labelled_positions(self) -> list[int]:
        return list(range(self.length or 0)) if self.labelled else []

    def pick(self, positions: Sequence[int]) -> Picked:
        """The frames at these rising positions, with as little decoding of others as the source allows."""
        if self.seekable:
            yield from readable((position, next(self.read(position))) for position in positions)
        elif len(positions):
            wanted = set(positions)
            with closing(self.read(positions[0])) as items:
                placed = zip(range(positions[0], positions[-1] + 1), items, strict=False)
                yield from readable(each for each in placed if each[0] in wanted)

    def skim(self, every: int) -> Picked:
        """About every n-th frame of each camera of each drive, from its first on."""
        if self.length is not None and not self.cameras:
            yield from self.pick(range(0, self.length, every))
            return
        seen: Counter[str | None] = Counter()
        with closing(self.read()) as items:
            for position, sample in readable(enumerate(items)):
                if seen[sample.camera] % every == 0:
                    yield position, sample
                seen[sample.camera] += 1


def readable(items: Iterable[tuple[int, Sample | Unreadable]]) -> Picked:
    for position, item in items:
        if isinstance(item, Sample):
            yield position, item
        else:
            logger.warning("Skipped %s: %s", item.name, item.reason)
