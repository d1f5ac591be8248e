"""Frames of a video file."""

import contextlib
import itertools
import statistics
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import av
import numpy as np

from gold_seg.errors import UserError
from gold_seg.streams.base import NoFramesError, Picked, Sample, Stream, Unreadable, readable
from gold_seg.streams.fingerprints import fingerprint_files
from gold_seg.streams.image_files import UnreadableImageError, check_size
from gold_seg.streams.labels.base import Labels
from gold_seg.streams.labels.source import LabelSource

#: FFmpeg's numbers for the transfer functions of HDR.
_HDR = {16: "PQ", 18: "HLG"}
#: FFmpeg's numbers for the orders of fields are above this one.
_PROGRESSIVE = 1
_UNTIMED = np.iinfo(np.int64).min


class VideoStream(Stream):
    """Frames are named by their position, from 000000."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._description = {"kind": "video", "input": str(path)}
        self._labels: Labels | None = None
        with self._open() as (container, video):
            self._size = video.codec_context.width, video.codec_context.height
            check_size(*self._size, path)
            self.rate = float(video.average_rate or video.guessed_rate or 0) or None
            # Many containers state no frame count, or a wrong one. Counting packets decodes nothing.
            packets, cut = _list_packets(container, video)
            shown = np.flatnonzero(~packets["discarded"])
            shown = shown[packets["time"][shown].argsort(kind="stable")]
            times = packets["time"][shown]
            #: Whether some frames take two packets, one for each field.
            self._paired = False
            if _may_have_fields(video, packets["duration"]):
                decoded = [(_time(frame), frame.interlaced_frame) for frame in self._frames() if frame]
                if len(decoded) < len(times) and any(interlaced for _, interlaced in decoded):
                    self._paired, times = True, np.sort([time for time, _ in decoded])
            notices = _appearance(video, path)
            if cut:
                self.incomplete = (path.name,)
                notices.append(f"{path} may be cut off: {cut}.")
            self.notice = " ".join(notices)
            # Presentation times show exactly which frames a decoder lost. AVI stores none.
            timed = container.format.name != "avi" and _UNTIMED not in times and bool(np.diff(times).all())
            if len(times) > 1 and self._paired:
                # The container may have counted fields too.
                if timed:
                    self.rate = float(1 / (statistics.median_low(np.diff(times).tolist()) * video.time_base))
                elif self.rate and video.frames:
                    self.rate *= len(times) / len(packets)
        if not len(times):
            raise NoFramesError(f"The video {path} has no frames.")
        self.length: int = len(times)
        #: By position: the time of presentation, if the file has them, and the number of the packet.
        self._times, self._packets = times if timed else None, shown
        #: The positions at which decoding can start.
        self._keys = np.flatnonzero(packets["key"][shown] & (timed and not self._paired))

    def label_with(self, source: LabelSource) -> None:
        """Labels match by order, or by their numbers if they are only some."""
        paths = source.in_order()
        if len(paths) == self.length:
            self._labels = source.open(paths)
        elif source.partial:
            self._labels = source.by_number(self.length, self._path)
        else:
            raise UserError(
                f"The video {self._path} has {self.length} frames, but {source.path} has {len(paths)} labels. "
                "They are matched by order, so each frame needs exactly one."
            )
        # A video's size can change on the way, and its header gives the first frame's alone.
        self._labels.check_header(0, f"0 of {self._path}", self._size)
        self.labelled = True
        self.notice = f"{self.notice} {self._labels.notice}".strip()
        self._description |= {"labels": str(source.path), "label_format": self._labels.format}

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        with contextlib.closing(self._decode()) as decoded:
            frames = itertools.islice(itertools.chain(decoded, itertools.repeat(None)), start, self.length)
            for position, frame in enumerate(frames, start):
                yield self._sample(position, frame)

    def pick(self, positions: Sequence[int]) -> Picked:
        with contextlib.closing(self._frames_at(positions)) as frames:
            yield from readable((int(position), self._sample(int(position), frame)) for position, frame in frames)

    def skim(self, every: int) -> Picked:
        """A key frame needs no other, so one within half a step is taken in place of the frame that is due."""
        due = np.arange(0, self.length, every)
        if len(self._keys):
            key = self._keys[np.searchsorted(self._keys, due - every // 2).clip(max=len(self._keys) - 1)]
            due = np.unique(np.where((abs(key - due) <= every // 2) & (key < due + every - every // 2), key, due))
        return self.pick(due)  # type: ignore[arg-type]

    def labelled_positions(self) -> list[int]:
        return list(filter(self._labels.covers, range(self.length))) if self._labels else []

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
        with contextlib.closing(self._frames()) as frames:
            for frame in frames:
                if frame is None and (self._times is not None or self._paired):
                    continue
                lost = 0 if frame is None else max(self._position(frame) - position, 0)
                yield from [*[None] * lost, frame]
                position += lost + 1

    def _frames(self) -> Generator[av.VideoFrame | None, None, None]:
        """As the decoder gives them, with None for each packet that it refuses."""
        with self._open() as (container, video):
            for packet in itertools.chain(_packets(container, video), [None]):  # None drains the decoder
                try:
                    yield from video.codec_context.decode(packet)
                except av.FFmpegError:
                    yield None

    def _frames_at(self, positions: Sequence[int]) -> Generator[tuple[int, av.VideoFrame | None], None, None]:
        done = 0
        if len(positions) and len(self._keys) > 1:
            with contextlib.closing(self._decode_towards(positions)) as decoded:
                for frame in decoded:
                    if (position := self._position(frame)) > positions[done]:
                        break
                    if position == positions[done]:
                        yield position, frame
                        if (done := done + 1) == len(positions):
                            break
        # Where a frame was lost, or a key frame was none, the rest is decoded as in a run.
        with contextlib.closing(self._decode()) as every:
            frames, passed = itertools.chain(every, itertools.repeat(None)), 0
            for position in positions[done:]:
                yield position, next(itertools.islice(frames, position - passed, None))
                passed = position + 1

    def _decode_towards(self, positions: Sequence[int]) -> Generator[av.VideoFrame, None, None]:
        """The frames from the key frame before each position up to it."""
        needed = np.zeros(self._packets.max() + 1, bool)
        for position, keys in zip(positions, np.searchsorted(self._keys, positions, "right"), strict=True):
            needed[self._packets[self._keys[keys - 1]] if keys else 0 : self._packets[position] + 1] = True
        with self._open() as (container, video), contextlib.suppress(av.FFmpegError):
            numbered = zip(needed, _packets(container, video), strict=False)
            for wanted, run in itertools.groupby(numbered, lambda each: each[0]):
                if wanted:
                    packets = itertools.chain((packet for _, packet in run), [None])
                    frames = (frame for packet in packets for frame in video.codec_context.decode(packet))
                    yield from itertools.dropwhile(lambda frame: not frame.key_frame, frames)
                    video.codec_context.flush_buffers()

    def _position(self, frame: av.VideoFrame) -> int:
        """-1 if the file doesn't tell."""
        if self._times is None or frame.pts is None:
            return -1
        position = int(np.searchsorted(self._times, frame.pts))
        return position if position < self.length and self._times[position] == frame.pts else -1

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[Any, Any]]:
        try:
            # Absolute, so that FFmpeg never takes a name with a colon for a protocol.
            container = av.open(str(self._path.absolute()))
        except (av.FFmpegError, EOFError) as error:
            raise NoFramesError(f"{self._path} cannot be read as a video: it is cut off, damaged or none.") from error
        with container:
            video = container.streams.best("video")
            # FFmpeg would render a text file as a film of a terminal.
            if video is None or container.format.name == "tty":
                raise NoFramesError(f"{self._path} has no video in it.")
            if video.codec_context is None:
                raise NoFramesError(f"The video {self._path} has a codec that FFmpeg cannot decode.")
            yield container, video


def _list_packets(container: Any, video: Any) -> tuple[np.ndarray, str]:
    """The video's packets, and why the file seems to be cut off, if it does."""
    rows, cut, chunks, end = [], "", 0, 0.0
    try:
        for packet in container.demux():
            if packet.pts is not None:
                end = max(end, (packet.pts + (packet.duration or 0)) * float(packet.time_base or 0))
            if packet.size and packet.stream_index == video.index:
                rows.append((_time(packet), packet.duration or 0, packet.is_keyframe, packet.is_discard))
                # AVI also declares the frames that its recorder dropped.
                chunks = (packet.dts if container.format.name == "avi" and packet.dts else chunks) + 1
    except av.FFmpegError as error:
        cut = f"reading it ends in an error ({error.strerror})"
    # Matroska declares no frames, but the length of its longest track.
    seconds = (container.duration or 0) / av.time_base if container.format.name.startswith("matroska") else 0
    if video.frames > chunks:
        cut = f"it declares {video.frames} frames and holds {len(rows)}"
    elif seconds - end > max(0.25, 2 / (video.average_rate or 1)):
        cut = f"it declares {seconds:.1f} seconds and holds {end:.1f}"
    return np.array(rows, [("time", "i8"), ("duration", "i8"), ("key", "?"), ("discarded", "?")]), cut


def _packets(container: Any, video: Any) -> Iterator[av.Packet]:
    """As far as the file can be read."""
    with contextlib.suppress(av.FFmpegError):
        yield from (packet for packet in container.demux(video) if packet.size)


def _time(item: av.Packet | av.VideoFrame) -> int:
    return _UNTIMED if item.pts is None else item.pts


def _may_have_fields(video: Any, durations: np.ndarray) -> bool:
    """H.264 can give each field a packet, which lasts half a frame. Then only decoding counts the frames."""
    codec = video.codec_context
    halves = abs(durations * float(video.time_base * (codec.framerate or 0)) - 0.5) < 0.1
    return codec.name == "h264" and (codec.field_order > _PROGRESSIVE or halves.sum() > 1)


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
