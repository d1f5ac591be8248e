"""Images for classification that can be read in any order."""

import hashlib
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gold_seg.errors import unknown_name
from gold_seg.streams.base import Sample, Stream, Unreadable
from gold_seg.streams.image_files import UnreadableImageError, read_image

FINGERPRINTED_IMAGES = 64


@dataclass(eq=False)
class ImageSet(Stream):
    """`load` gives the sample of an index into `domains`. The stream visits the indices in `visits`."""

    load: Callable[[int], Sample]
    domains: np.ndarray
    visits: np.ndarray
    description: dict[str, Any]
    labelled: bool = True
    notice: str = ""
    #: The label of an index, where that is known without reading its image.
    label: Callable[[int], int] | None = None

    def __post_init__(self) -> None:
        self.length = len(self)

    def __len__(self) -> int:
        return len(self.visits)

    def __getitem__(self, position: int) -> Sample:
        return self.load(int(self.visits[position]))

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        for position in range(start, len(self)):
            yield self._attempt(position)

    def describe(self) -> dict[str, Any]:
        return {**self.description, "images": len(self), "domains": self.domain_names()}

    def fingerprint(self) -> str:
        """Of the order, and of images spread evenly along it."""
        digest = hashlib.sha256(self.visits.tobytes() + repr(self.domain_names()).encode())
        for position in np.unique(np.linspace(0, len(self) - 1, FINGERPRINTED_IMAGES).astype(int)):
            if isinstance(sample := self._attempt(position), Sample):
                digest.update(f"{sample.name} {sample.label}".encode() + sample.image.tobytes())
        return digest.hexdigest()

    def domain_names(self) -> list[str]:
        return list(dict.fromkeys(self.domains[self.visits].tolist()))

    def label_of(self, index: int) -> int:
        """An image that can't be read counts as of class 0. The stream passes over it wherever it stands."""
        try:
            return self.label(index) if self.label else int(self.load(index).label or 0)
        except UnreadableImageError:
            return 0

    def arranged(self, order: Sequence[str], per_domain: int | None, mixing_seed: int | None) -> "ImageSet":
        """The first `per_domain` images of each domain in `order`, or shuffled together. No order keeps the set's."""
        known, domains = self.domain_names(), self.domains[self.visits]
        for name in order:
            if name not in known:
                raise unknown_name("domain in data.order", name, filter(None, known))
        chosen = np.concatenate([np.flatnonzero(domains == name)[:per_domain] for name in order or known])
        visits = self.visits[chosen if order else np.sort(chosen)]
        if mixing_seed is None:
            return replace(self, visits=visits)
        visits = np.random.RandomState(mixing_seed % 2**32).permutation(visits)
        return replace(self, visits=visits, description={**self.description, "mixed": True})

    def _attempt(self, position: int) -> Sample | Unreadable:
        try:
            return self[position]
        except _UnreadableFileError as error:
            return Unreadable(error.name, str(error))


class _UnreadableFileError(UnreadableImageError):
    name: str


def file_sample(path: Path, name: str, label: int | None, domain: str) -> Sample:
    """For a `load` that reads files: one that is damaged ends a random access, and a stream passes over it."""
    try:
        return Sample(name, read_image(path), label, domain)
    except UnreadableImageError as cause:
        error = _UnreadableFileError(str(cause))
        error.name = name
        raise error from cause


def shuffled(count: int) -> np.ndarray:
    """The same order in every run: a batch of one class, as sorted folders give, ruins batch statistics."""
    # Unlike a Generator's, the draws of a RandomState are the same in every release of NumPy.
    return np.random.RandomState(0).permutation(count)
