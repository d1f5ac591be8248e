"""Frames of a ROS 1 bag, a ROS 2 bag or an MCAP file."""

import contextlib
import itertools
import statistics
import tempfile
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from natsort import natsorted

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Stream, Unreadable
from gold_seg.streams.drives.bag_images import is_deep, to_rgb
from gold_seg.streams.fingerprints import fingerprint_files
from gold_seg.streams.image_files import UnreadableImageError, list_images
from gold_seg.streams.labels.matching import labels_in_order
from gold_seg.streams.labels.reader import LabelFormat, LabelReader

_IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_REPAIRS = {".bag": "rosbag reindex", ".mcap": "mcap recover", ".db3": "ros2 bag reindex"}
#: How many messages are looked at before a run, for the rate and to find faults early.
_PREVIEW = 16
_ZSTD = b"\x28\xb5\x2f\xfd"


class _Record(NamedTuple):
    """A message that is not yet deserialised. `load` raises where it is lost or damaged."""

    nanoseconds: int | None
    load: Callable[[], Any]


def is_bag(path: Path) -> bool:
    """A bag's file, ROS 2's folder, or a folder with the parts of a split bag and no images."""
    if not path.is_dir():
        return _suffix(path) in _REPAIRS
    return _has_metadata(path) or (bool(_parts(path)) and not list_images(path))


class BagStream(Stream):
    """One topic's images in the order of recording. They are named by position, and labels match them by order."""

    def __init__(
        self,
        path: Path,
        topic: str | None,
        label_folder: Path | None,
        palette: Sequence[Sequence[int]],
        label_format: LabelFormat = "auto",
    ) -> None:
        self._path = path
        self._parts = _parts(path) if path.is_dir() and not _has_metadata(path) else [path]
        self._counts: list[Counter[str]] = []
        for part in self._parts:
            self._counts.append(Counter())
            with _open(part) as (reader, _):
                for connection in _image_connections(reader):
                    self._counts[-1][connection.topic] += connection.msgcount
        counts = sum(self._counts, Counter[str]())
        self._topic = _choose_topic(counts, topic, path)
        self.length: int = counts[self._topic]
        self._description = {"kind": "bag", "input": str(path), "topic": self._topic}
        self._labels: LabelReader | None = None
        self._preview()
        if label_folder is not None:
            paths = labels_in_order(label_folder)
            if len(paths) != self.length:
                raise UserError(
                    f"The topic {self._topic} of {path} has {self.length} frames, but {label_folder} has "
                    f"{len(paths)} labels. They are matched by order, so each frame needs exactly one."
                )
            self._labels, self.labelled = LabelReader(paths, palette, label_format), True
            self.notice = f"{self.notice} {self._labels.notice}".strip()
            self._description |= {"labels": str(label_folder), "label_format": self._labels.format}

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        with contextlib.closing(self._records(start)) as records:
            for position, record in enumerate(records, start):
                yield self._sample(position, record)

    def describe(self) -> dict[str, Any]:
        return dict(self._description)

    def fingerprint(self) -> str:
        files = _parts(self._path) if self._path.is_dir() else [self._path]
        bag = fingerprint_files(files, blocks=256, salt=self._topic)
        return fingerprint_files(self._labels.paths, salt=bag + self._labels.format) if self._labels else bag

    def _preview(self) -> None:
        with contextlib.closing(self._records(0)) as records:
            first = list(itertools.islice(records, _PREVIEW))
        times = [record.nanoseconds for record in first if record.nanoseconds is not None]
        if len(times) > 1 and (gap := statistics.median(np.diff(times).tolist())) > 0:
            self.rate = round(1e9 / gap, 3)
        sample = self._sample(0, first[0])
        if isinstance(sample, Sample) and sample.image.max() < 16 and is_deep(first[0].load()):
            self.notice = (
                f"The first frame of {self._topic} uses at most 12 of its 16 bits. Frames keep their high byte, so "
                "those of a 10- or 12-bit camera come out nearly black. Stretch them to 16 bits first."
            )

    def _sample(self, position: int, record: _Record) -> Sample | Unreadable:
        name, frame = f"{position:06d}", f"{position} of {self._topic} in {self._path}"
        try:
            image = to_rgb(record.load(), f"Frame {frame}")
        except ValueError as error:
            return Unreadable(name, f"Frame {frame} cannot be read: {str(error).rstrip('.')}.")
        try:
            return Sample(name, image, self._labels.read(position, frame, image) if self._labels else None)
        except UnreadableImageError as error:
            return Unreadable(name, str(error))

    def _records(self, start: int) -> Generator[_Record, None, None]:
        """Each part fills exactly its positions, so that frames after a damaged one keep their labels."""
        for part, counts in zip(self._parts, self._counts, strict=True):
            count = counts[self._topic]
            if start < count:
                with _open(part) as (reader, deserialize):
                    yield from itertools.islice(_records_then_losses(reader, deserialize, self._topic), start, count)
            start = max(start - count, 0)


def _records_then_losses(reader: Any, deserialize: Any, topic: str) -> Iterator[_Record]:
    cause = "the bag holds fewer messages than it declares"
    connections = [each for each in _image_connections(reader) if each.topic == topic]
    try:
        for connection, nanoseconds, data in reader.messages(connections):
            yield _Record(nanoseconds, partial(_load, deserialize, data, connection.msgtype))
    except Exception as error:  # rosbags lets the errors of its decompressors and of SQLite through
        cause = f"the bag is damaged at or before it ({error})"

    def lost() -> None:
        raise ValueError(cause)

    yield from itertools.repeat(_Record(None, lost))


def _load(deserialize: Any, data: bytes, kind: str) -> Any:
    try:
        return deserialize(data, kind)
    except Exception as error:
        if data[:4] == _ZSTD:
            raise ValueError("it is compressed as metadata.yaml says. Give the folder that has that file") from None
        raise ValueError(f"it is no whole {kind}") from error


def _choose_topic(counts: Counter[str], wanted: str | None, path: Path) -> str:
    if not counts:
        raise UserError(f"{path} has no message of the type sensor_msgs/Image or sensor_msgs/CompressedImage.")
    found = [topic for topic in counts if wanted is None or topic.strip("/") == wanted.strip("/")]
    if len(found) == 1 or wanted in found:
        return wanted if wanted in found else found[0]
    listed = ", ".join(f"{topic} ({count} frames)" for topic, count in sorted(counts.items()))
    fault = "has several image topics" if wanted is None else f"has no images on the topic {wanted}"
    raise UserError(f"{path} {fault}. Choose one with --topic: {listed}.")


def _image_connections(reader: Any) -> list[Any]:
    return [connection for connection in reader.connections if connection.msgtype in _IMAGE_TYPES]


def _has_metadata(folder: Path) -> bool:
    try:
        return b"rosbag2_bagfile_information" in (folder / "metadata.yaml").read_bytes()
    except OSError:
        return False


def _suffix(path: Path) -> str:
    """ROS 1 adds .active while it records, and ROS 2 .zstd when it compresses whole files."""
    return Path(path.name.lower().removesuffix(".active").removesuffix(".zstd")).suffix


def _parts(folder: Path) -> list[Path]:
    files = [path for path in folder.glob("[!.]*") if _suffix(path) in _REPAIRS and path.is_file()]
    # `rosbag reindex` and `rosbag compress` leave the original beside their result.
    return natsorted((path for path in files if ".orig." not in path.name), key=lambda path: path.name)


@contextlib.contextmanager
def _open(path: Path) -> Iterator[tuple[Any, Any]]:
    """A reader and its deserialiser. The two image types are standard, so the bag's own definitions stay unparsed."""
    try:
        from rosbags import rosbag1, rosbag2
        from rosbags.typesys import Stores, get_typestore
    except ImportError:
        raise UserError(f"Reading {path} needs the extra: run `pip install '.[ros]'` in the checkout.") from None
    ros1 = path.is_file() and _suffix(path) == ".bag"
    with contextlib.ExitStack() as stack:
        try:
            reader: Any = rosbag1.Reader(path) if ros1 else rosbag2.Reader(_plainly_named(path, stack))
            stack.enter_context(reader)
        except Exception as error:  # what a damaged file raises depends on where it is damaged
            raise UserError(
                f"{path} cannot be read as a bag: {str(error).rstrip('.')}. {_remedy(path, error)}"
            ) from error
        store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
        yield reader, store.deserialize_ros1 if ros1 else store.deserialize_cdr


def _plainly_named(path: Path, stack: contextlib.ExitStack) -> Path:
    """rosbags puts the path into a URI unescaped, and knows suffixes in lower case only."""
    suffix = path.suffix if path.is_file() else ""
    if not set(str(path)) & set("#?%") and suffix == suffix.lower():
        return path
    link = Path(stack.enter_context(tempfile.TemporaryDirectory()), f"bag{suffix.lower()}")
    link.symlink_to(path.absolute(), target_is_directory=path.is_dir())
    return link


def _remedy(path: Path, error: Exception) -> str:
    if "Profile" in str(error):
        return "Only ROS 2's MCAP files are read. For one that was converted from ROS 1, give the original .bag."
    if path.suffix == ".zstd":
        return "Give the folder that has its metadata.yaml, or unpack it with `zstd -d`."
    files = _parts(path) if path.is_dir() else [path]
    return f"If its recording was cut off, `{_REPAIRS[_suffix(files[0])]}` repairs it." if files else ""
