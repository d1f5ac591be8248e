"""Frames of a video file."""

import contextlib
import itertools
import statistics
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Stream, Unreadable
from gold_seg.streams.drives.h264_fields import FieldPairs
from gold_seg.streams.fingerprints import fingerprint_files
from gold_seg.streams.image_files import UnreadableImageError, check_size
from gold_seg.streams.labels.base import Labels
from gold_seg.streams.labels.source import LabelSource

#: FFmpeg's numbers for the transfer functions of HDR.
_HDR = {16: "PQ", 18: "HLG"}


class VideoStream(Stream):
    """Frames are named by their position, from 000000. Labels match them by order."""

    def __init__(self, path: Path, labels: LabelSource | None) -> None:
        self._path = path
        self._description = {"kind": "video", "input": str(path)}
        with self._open() as (container, video):
            size = video.codec_context.width, video.codec_context.height
            check_size(*size, path)
            self.rate = float(video.average_rate or video.guessed_rate or 0) or None
            # Many containers state no frame count, or a wrong one. Counting packets decodes nothing.
            packets = [(packet.pts, packet.is_discard, half) for packet, half in _packets(container, video)]
            times = [time for time, discarded, half in packets if not discarded and not half]
            notices = _appearance(video, path)
            if video.frames > len(packets):
                notices.append(f"{path} may be cut off: it declares {video.frames} frames and holds {len(packets)}.")
            self.notice = " ".join(notices)
            # Presentation times show exactly which frames a decoder lost. AVI stores none.
            timed = container.format.name != "avi" and None not in times and len(set(times)) == len(times)
            if len(times) > 1 and any(half for _, _, half in packets):
                # The container may have counted fields too.
                if timed:
                    self.rate = float(1 / (statistics.median_low(np.diff(sorted(times)).tolist()) * video.time_base))
                elif self.rate and video.frames:
                    self.rate *= len(times) / len(packets)
        if not times:
            raise UserError(f"The video {path} has no frames.")
        self.length: int = len(times)
        self._positions = {time: position for position, time in enumerate(sorted(times))} if timed else {}
        self._labels = None
        if labels is not None:
            self._labels = self._open_labels(labels, size)
            self.labelled = True
            self.notice = f"{self.notice} {self._labels.notice}".strip()
            self._description |= {"labels": str(labels.path), "label_format": self._labels.format}

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        with contextlib.closing(self._decode()) as decoded:
            frames = itertools.islice(itertools.chain(decoded, itertools.repeat(None)), start, self.length)
            for position, frame in enumerate(frames, start):
                yield self._sample(position, frame)

    def describe(self) -> dict[str, Any]:
        return dict(self._description)

    def fingerprint(self) -> str:
        video = fingerprint_files([self._path], blocks=256)
        return self._labels.fingerprint(salt=video) if self._labels else video

    def _sample(self, position: int, frame: av.VideoFrame | None) -> Sample | Unreadable:
        name = f"{position:06d}"
        if frame is None:
            return Unreadable(name, f"Frame {position} of {self._path} cannot be decoded.")
        check_size(frame.width, frame.height, f"Frame {position} of {self._path}")
        image = np.ascontiguousarray(_as_displayed(frame))
        try:
            label = self._labels.read(position, f"{position} of {self._path}", image) if self._labels else None
        except UnreadableImageError as error:
            return Unreadable(name, str(error))
        return Sample(name, image, label)

    def _decode(self) -> Generator[av.VideoFrame | None, None, None]:
        """A frame for each position, or None where it is lost, so that later frames keep their labels."""
        position = 0
        with self._open() as (container, video):
            for packet, half in itertools.chain(_packets(container, video), [(None, False)]):  # None drains the decoder
                try:
                    frames = video.codec_context.decode(packet)
                except av.FFmpegError:
                    frames = [] if self._positions or half else [None]
                for frame in frames:
                    lost = 0 if frame is None else max(self._positions.get(frame.pts, 0) - position, 0)
                    yield from [*[None] * lost, frame]
                    position += lost + 1

    def _open_labels(self, source: LabelSource, size: tuple[int, int]) -> Labels:
        paths = source.in_order()
        if len(paths) != self.length:
            raise UserError(
                f"The video {self._path} has {self.length} frames, but {source.path} has {len(paths)} labels. "
                "They are matched by order, so each frame needs exactly one."
            )
        labels = source.open(paths)
        # A video's size can change on the way, and its header gives the first frame's alone.
        labels.check_header(0, f"0 of {self._path}", size)
        return labels

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[Any, Any]]:
        try:
            # Absolute, so that FFmpeg never takes a name with a colon for a protocol.
            container = av.open(str(self._path.absolute()), metadata_errors="replace")
        except (av.FFmpegError, EOFError) as error:
            raise UserError(f"{self._path} cannot be read as a video: it is cut off, damaged or none.") from error
        with container:
            video = container.streams.best("video")
            # FFmpeg would render a text file as a film of a terminal.
            if video is None or container.format.name == "tty":
                raise UserError(f"{self._path} has no video in it.")
            if video.codec_context is None:
                raise UserError(f"The video {self._path} has a codec that FFmpeg cannot decode.")
            yield container, video


def _packets(container: Any, video: Any) -> Iterator[tuple[Any, bool]]:
    """As far as the file can be read, each with whether it is only the second half of an interlaced frame."""
    fields = FieldPairs(video.codec_context.extradata) if video.codec_context.name == "h264" else None
    with contextlib.suppress(av.FFmpegError):
        for packet in container.demux(video):
            if packet.size:
                yield packet, fields is not None and fields.completes_a_frame(memoryview(packet))


def _as_displayed(frame: av.VideoFrame) -> np.ndarray:
    """RGB, turned and mirrored by the display matrix, which takes (x, y) to (ax + cy, bx + dy)."""
    image = frame.to_ndarray(format="rgb24")
    matrix: Any = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return image
    (a, b, _), (c, d, _), _ = np.frombuffer(matrix, np.int32).reshape(3, 3).tolist()
    image, across, down = (image.swapaxes(0, 1), c, b) if abs(b) > abs(a) else (image, a, d)
    return image[:: -1 if down < 0 else 1, :: -1 if across < 0 else 1]


def _appearance(video: Any, path: Path) -> list[str]:
    """Where the frames, which are those that `ffmpeg` writes, differ from what a player shows."""
    notices = []
    if (ratio := video.sample_aspect_ratio) and abs(ratio - 1) > 0.02:
        notices.append(
            f"The pixels of {path} are not square ({ratio.numerator}:{ratio.denominator}), so the model sees its "
            "frames squeezed. FFmpeg's `-vf scale=iw*sar:ih,setsar=1` stretches them."
        )
    if transfer := _HDR.get(video.codec_context.color_trc):
        notices.append(
            f"{path} is HDR ({transfer}) and is not tone-mapped, so the model sees its frames pale. "
            "Convert it to SDR first, unless that is the shift to adapt to."
        )
    return notices
