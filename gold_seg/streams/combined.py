"""Streams made of other streams."""

import dataclasses
import hashlib
from collections.abc import Generator
from contextlib import closing
from itertools import islice
from typing import Any

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Stream, Unreadable


class Chain(Stream):
    """Named streams one after another. Each is a domain."""

    def __init__(self, parts: dict[str, Stream]) -> None:
        if any(part.length is None for part in parts.values()):
            raise UserError("A live source has no end, so it can't be one of data.parts.")
        self.parts = parts
        self.length = sum(part.length or 0 for part in parts.values())
        self.labelled = any(part.labelled for part in parts.values())
        self.notice = " ".join(dict.fromkeys(part.notice for part in parts.values())).strip()
        self.cameras = tuple(dict.fromkeys(camera for part in parts.values() for camera in part.cameras))

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        for name, part in self.parts.items():
            if start < (part.length or 0):
                with closing(part.read(start)) as items:
                    for item in items:
                        item = dataclasses.replace(item, name=f"{name}/{item.name}")
                        yield dataclasses.replace(item, domain=name) if isinstance(item, Sample) else item
            start = max(0, start - (part.length or 0))

    def describe(self) -> dict[str, Any]:
        parts = {name: part.describe() for name, part in self.parts.items()}
        kinds = {part["kind"] for part in parts.values()}
        return {"kind": "built-in" if "built-in" in kinds else "chain", "parts": parts}

    def fingerprint(self) -> str:
        return hashlib.sha256(" ".join(part.fingerprint() for part in self.parts.values()).encode()).hexdigest()


class Rounds(Stream):
    """A stream `rounds` times over, cut off after `limit` positions in all."""

    def __init__(self, stream: Stream, rounds: int = 1, limit: int | None = None) -> None:
        if rounds > 1 and stream.length is None:
            raise UserError("A live source has no end, so it can't be repeated with data.rounds.")
        self.stream, self.rounds, self.limit = stream, rounds, limit
        self.labelled, self.rate, self.notice = stream.labelled, stream.rate, stream.notice
        self.cameras = stream.cameras
        lengths = [each for each in (stream.length and stream.length * rounds, limit) if each is not None]
        self.length = min(lengths, default=None)

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        with closing(self._all(start)) as items:
            yield from islice(items, None if self.limit is None else max(0, self.limit - start))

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

    def fingerprint(self) -> str:
        return self.stream.fingerprint()
