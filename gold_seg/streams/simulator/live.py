"""The camera of a car that drives in CARLA while the model adapts."""

import hashlib
import itertools
from collections.abc import Generator
from typing import Any

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Stream
from gold_seg.streams.drives.carlatta import SEQUENCES
from gold_seg.streams.simulator.autopilot import Drive, Scene
from gold_seg.streams.simulator.server import connect
from gold_seg.streams.simulator.weather import require_schedule, weather_at
from gold_seg.streams.simulator.world import RATE, borrow


class LiveCarla(Stream):
    """Drives in the server's current town. The world waits for each frame to be used, so none is dropped.

    `sequence` names the weather, and None leaves it alone. Without `frames`, the drive goes on until it is closed.
    """

    labelled = True
    rate = RATE

    def __init__(self, url: str, sequence: str | None = None, frames: int | None = None) -> None:
        if sequence is not None:
            require_schedule(sequence)
        if frames is not None and frames < 1:
            raise UserError(f"A drive on {url} needs at least 1 frame, not {frames}.")
        self._sequence, self.length = sequence, frames
        self._server = connect(url)
        self._weather_ignored = False

    def read(self, start: int = 0) -> Generator[Sample, None, None]:
        """`start` takes the weather and the frames' names up where they were. The car starts anew."""
        if self.length is not None and start >= self.length:
            return
        with borrow(self._server) as borrowed:
            drive = Drive(borrowed, self._server.version, Scene(), on_motorway=self._sequence == "highway")
            for index in itertools.count(start) if self.length is None else range(start, self.length):
                weather = None
                if self._sequence is not None:
                    weather = weather_at(self._sequence, index, self.length or SEQUENCES[self._sequence].frames)
                sample = Sample(f"{index:06d}", *drive.step(weather))
                self._weather_ignored |= drive.weather_ignored
                yield sample

    def describe(self) -> dict[str, Any]:
        server = self._server
        described = {"kind": "carla", "url": server.url, "server_version": server.version, "sequence": self._sequence}
        return described | {"weather_ignored": self._weather_ignored}

    def fingerprint(self) -> str:
        return hashlib.sha256(repr((self._server.url, self._sequence, self.length)).encode()).hexdigest()
