"""An H.264 video that survives a killed run: it is written in parts, which are joined without encoding again."""

import shutil
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from PIL import Image, ImageOps

from gold_seg.errors import UserError
from gold_seg.storage import replacing, settle, writing
from gold_seg.viz.drawing import PAPER

DEFAULT_RATE = 10
# Without B-frames a part can be cut after any frame.
ENCODING = {"crf": "21", "preset": "veryfast", "tune": "zerolatency", "bf": "0", "g": "30", "threads": "1"}
BT601 = 6


class Video:
    """Frame `index` shows at `index / rate` seconds. A part is named after its first index."""

    def __init__(self, path: Path, rate: float | None, start: int) -> None:
        if "libx264" not in av.codecs_available:
            raise UserError("--video needs an H.264 encoder, and this build of PyAV has none. Install PyAV's wheel.")
        self.path, self.folder = path, path.with_suffix(".parts")
        self.rate = Fraction(rate if rate and 0.1 <= rate <= 240 else DEFAULT_RATE).limit_denominator(1001)
        self.size: tuple[int, int] | None = None
        self.output: Any = None
        self.first = 0
        with writing(self.folder):
            if path.exists():
                # The run was stopped just after joining, or is started anew. The whole becomes the first part.
                shutil.rmtree(self.folder, ignore_errors=True)
                self.folder.mkdir()
                path.replace(self._part(0))
            self.folder.mkdir(parents=True, exist_ok=True)
            for first in self._firsts():
                if first >= start:
                    self._part(first).unlink()
        for first in self._firsts():
            try:
                with av.open(self._part(first)) as part:
                    codec = part.streams.video[0].codec_context
                    self.size = codec.width, codec.height
            except (av.FFmpegError, IndexError):
                raise UserError(f"{self._part(first)} is damaged. Delete it to go on without its frames.") from None

    def add(self, index: int, picture: Image.Image) -> None:
        self.size = self.size or (picture.width + picture.width % 2, picture.height + picture.height % 2)
        if picture.width > self.size[0] or picture.height > self.size[1]:
            picture = ImageOps.contain(picture, self.size)
        canvas = Image.new("RGB", self.size, PAPER)
        canvas.paste(picture, ((canvas.width - picture.width) // 2, (canvas.height - picture.height) // 2))
        with writing(self.path):
            if self.output is None:
                self.output, self.first = av.open(self._open_part, "w", "mp4"), index
                codec = self.output.add_stream("libx264", self.rate, ENCODING).codec_context
                codec.width, codec.height, codec.pix_fmt = *self.size, "yuv420p"
                # Browsers take an untagged video of this size for BT.709, which would shift the palette.
                codec.colorspace = BT601
            frame = av.VideoFrame.from_image(canvas)
            frame.pts, frame.time_base = index - self.first, 1 / self.rate
            self.output.mux(self.output.streams.video[0].encode(frame))

    def flush(self) -> None:
        if self.output is not None:
            with writing(self.path):
                self.output.mux(self.output.streams.video[0].encode())
                self.output.close()
                self.output = None
                settle(self._open_part, self._part(self.first))

    def finish(self) -> None:
        self.flush()
        if firsts := self._firsts():
            with replacing(self.path) as file, av.open(file, "w", "mp4", {"movflags": "faststart"}) as joined:
                for first, end in zip(firsts, [*firsts[1:], None], strict=True):
                    self._append(joined, first, end)
        shutil.rmtree(self.folder)

    def close(self) -> None:
        """Drops the frames since the last flush."""
        if self.output is not None:
            with suppress(OSError, av.FFmpegError):
                self.output.close()
            self.output = None
            with suppress(OSError):
                self._open_part.unlink()

    def _append(self, joined: Any, first: int, end: int | None) -> None:
        with av.open(self._part(first)) as part:
            opening = not joined.streams.video
            if opening:
                joined.add_stream_from_template(part.streams.video[0])
            for packet in part.demux(video=0):
                if packet.pts is None or packet.time_base is None:
                    continue
                index = first + round(packet.pts * packet.time_base * self.rate)
                if end is not None and index >= end:
                    break
                packet.stream, packet.time_base = joined.streams.video[0], 1 / self.rate
                packet.pts = packet.dts = 0 if opening else index
                packet.duration, opening = 1, False
                joined.mux(packet)

    @property
    def _open_part(self) -> Path:
        return self.folder / "open"

    def _part(self, first: int) -> Path:
        return self.folder / f"{first:09d}.mp4"

    def _firsts(self) -> list[int]:
        return sorted(int(part.stem) for part in self.folder.glob("[0-9]" * 9 + ".mp4"))
