"""Streams made of other streams."""

import dataclasses
import hashlib
from bisect import bisect_left
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import islice, takewhile
from typing import Any, TypeVar

from gold_seg.errors import UserError
from gold_seg.streams.base import Picked, Sample, Stream, Unreadable

Item = TypeVar("Item", bound=Sample | Unreadable)


class Wrapper(Stream):
    """Another stream, with each item `changed`."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.labelled, self.length, self.rate = stream.labelled, stream.length, stream.rate
        self.notice, self.cameras, self.camera_rates = stream.notice, stream.cameras, stream.camera_rates
        self.incomplete = stream.incomplete

    def changed(self, item: Item) -> Item:
        return item

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        with closing(self.stream.read(start)) as items:
            yield from map(self.changed, items)

    def pick(self, positions: Sequence[int]) -> Picked:
        with closing(self.stream.pick(positions)) as picked:
            yield from ((position, self.changed(sample)) for position, sample in picked)

    def skim(self, every: int) -> Picked:
        with closing(self.stream.skim(every)) as picked:
            yield from ((position, self.changed(sample)) for position, sample in picked)

    def labelled_positions(self) -> list[int]:
        return self.stream.labelled_positions() if self.labelled else []

    def describe(self) -> dict[str, Any]:
        return self.stream.describe()

    def fingerprint(self) -> str:
        return self.stream.fingerprint()


class Drive(Wrapper):
    """A stream as the drive `name`. Its items' names move into `folder`, and a `domain` replaces theirs."""

    def __init__(self, stream: Stream, name: str, folder: str = "", domain: str = "") -> None:
        super().__init__(stream)
        self.name, self.folder, self.domain = name, folder, domain

    def changed(self, item: Item) -> Item:
        changes: dict[str, Any] = {"name": f"{self.folder}/{item.name}"} if self.folder else {}
        if isinstance(item, Sample):
            changes |= {"drive": self.name, "domain": self.domain or item.domain}
        return dataclasses.replace(item, **changes)

    def drives(self) -> dict[str, Stream]:
        return {self.name: self}


class Chain(Stream):
    """Drives one after another. `sources` are the streams that they were cut from, which make up the fingerprint."""

    def __init__(
        self, drives: Sequence[Drive], sources: Sequence[Stream], description: dict[str, Any], notices: Sequence[str]
    ) -> None:
        self._drives, self._sources, self._description = drives, sources, description
        lengths = [drive.length for drive in drives if drive.length is not None]
        self.length = sum(lengths) if lengths else None
        self.labelled = any(drive.labelled for drive in drives)
        self.rate = next((drive.rate for drive in drives if drive.rate), None)
        self.notice = " ".join(dict.fromkeys(filter(None, [*notices, *(each.notice for each in sources)])))
        self.incomplete = tuple(name for source in sources for name in source.incomplete)
        self.cameras = tuple(dict.fromkeys(camera for drive in drives for camera in drive.cameras))
        self.camera_rates = {name: rate for drive in drives[::-1] for name, rate in drive.camera_rates.items() if rate}

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        for first, drive in self._placed():
            if drive.length is None or start < first + drive.length:
                yield from drive.read(max(start - first, 0))

    def pick(self, positions: Sequence[int]) -> Picked:
        def own(first: int, drive: Drive) -> Picked:
            end = None if drive.length is None else bisect_left(positions, first + drive.length)
            return drive.pick([each - first for each in positions[bisect_left(positions, first) : end]])

        return self._joined(own)

    def skim(self, every: int) -> Picked:
        return self._joined(lambda _, drive: drive.skim(every))

    def drives(self) -> dict[str, Stream]:
        return {drive.name: drive for drive in self._drives}

    def labelled_positions(self) -> list[int]:
        return [first + each for first, drive in self._placed() for each in drive.labelled_positions()]

    def describe(self) -> dict[str, Any]:
        return dict(self._description)

    def fingerprint(self) -> str:
        digests = [source.fingerprint() for source in self._sources]
        if len(digests) == 1 and "parts" not in self._description:
            return digests[0]
        return hashlib.sha256(" ".join(digests).encode()).hexdigest()

    def _placed(self) -> Iterator[tuple[int, Drive]]:
        first = 0
        for drive in self._drives:
            yield first, drive
            first += drive.length or 0

    def _joined(self, frames_of: Callable[[int, Drive], Picked]) -> Picked:
        for first, drive in self._placed():
            with closing(frames_of(first, drive)) as picked:
                yield from ((first + position, sample) for position, sample in picked)


def chain_parts(parts: Mapping[str, Stream]) -> Chain:
    """`data.parts`. Each is a domain."""
    if any(part.length is None for part in parts.values()):
        raise UserError("A live source has no end, so it can't be one of data.parts.")
    drives = []
    for name, part in parts.items():
        own = part.drives()
        drives += [Drive(each, f"{name}/{inner}" if len(own) > 1 else name, name, name) for inner, each in own.items()]
    described = {name: part.describe() for name, part in parts.items()}
    kind = "built-in" if any(part["kind"] == "built-in" for part in described.values()) else "chain"
    return Chain(drives, list(parts.values()), {"kind": kind, "parts": described}, ())


class Rounds(Wrapper):
    """A stream `rounds` times over, cut off after `limit` positions in all. Only `read` goes past the first round."""

    def __init__(self, stream: Stream, rounds: int = 1, limit: int | None = None) -> None:
        if rounds > 1 and stream.length is None:
            raise UserError("A live source has no end, so it can't be repeated with data.rounds.")
        super().__init__(stream)
        self.rounds, self.limit = rounds, limit
        lengths = [each for each in (stream.length and stream.length * rounds, limit) if each is not None]
        self.length = min(lengths, default=None)

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        with closing(self._all(start)) as items:
            yield from islice(items, None if self.limit is None else max(0, self.limit - start))

    def skim(self, every: int) -> Picked:
        if self.stream.length is None:
            yield from Stream.skim(self, every)
            return
        with closing(self.stream.skim(every)) as picked:
            yield from takewhile(lambda each: self._reaches(each[0]), picked)

    def drives(self) -> dict[str, Stream]:
        drives: dict[str, Stream] = {}
        first = 0
        for name, drive in self.stream.drives().items():
            if self._reaches(first):
                drives[name] = drive if self.limit is None else Rounds(drive, 1, self.limit - first)
            first += drive.length or 0
        return drives

    def labelled_positions(self) -> list[int]:
        return list(filter(self._reaches, super().labelled_positions()))

    def _reaches(self, position: int) -> bool:
        return self.limit is None or position < self.limit

    def _all(self, start: int) -> Generator[Sample | Unreadable, None, None]:
        done, start = divmod(start, self.stream.length or 1) if self.rounds > 1 else (0, start)
        for number in range(done + 1, self.rounds + 1):
            with closing(self.stream.read(start)) as items:
                for item in items:
                    if number > 1:
                        item = dataclasses.replace(item, name=f"round{number}/{item.name}")
                    yield dataclasses.replace(item, round=number) if isinstance(item, Sample) else item
            start = 0

    def describe(self) -> dict[str, Any]:
        return self.stream.describe() | ({"rounds": self.rounds} if self.rounds > 1 else {})
