"""Frames of a camera that is attached to this machine."""

import contextlib
import itertools
import logging
from collections.abc import Generator, Iterator
from typing import Any

import cv2

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Stream

logger = logging.getLogger(__name__)


class CameraStream(Stream):
    """OpenCV's camera `index`, for `frames` frames or until it stops."""

    def __init__(self, index: int, frames: int | None = None) -> None:
        self._index = index
        self.length = frames
        with self._open() as camera:
            rate = camera.get(cv2.CAP_PROP_FPS)
        self.rate = rate if rate > 0 else None

    def read(self, start: int = 0) -> Generator[Sample, None, None]:
        with self._open() as camera:
            for position in itertools.count(start) if self.length is None else range(start, self.length):
                delivered, image = camera.read()
                if not delivered and position == start:
                    raise UserError(f"Camera {self._index} opens but delivers no frames. Is another program using it?")
                if not delivered:
                    logger.warning("Camera %d stopped delivering frames, so the drive ends here.", self._index)
                    return
                yield Sample(f"{position:06d}", cv2.cvtColor(image, cv2.COLOR_BGR2RGB))

    def describe(self) -> dict[str, Any]:
        return {"kind": "camera", "input": self._index}

    def fingerprint(self) -> str:
        return f"camera {self._index}"

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        camera = cv2.VideoCapture(self._index) if 0 <= self._index < 100 else None  # higher numbers select drivers
        try:
            if camera is None or not camera.isOpened():
                raise UserError(
                    f"Camera {self._index} cannot be opened: it is absent, in use, or not permitted to this program."
                )
            # Adapting is slower than most cameras, and a queue of frames would only add delay.
            camera.set(cv2.CAP_PROP_BUFFERSIZE, 1)
            yield camera
        finally:
            if camera is not None:
                camera.release()
