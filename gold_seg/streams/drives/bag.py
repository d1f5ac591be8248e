"""Frames of a ROS 1 bag, a ROS 2 bag or an MCAP file."""

import contextlib
import itertools
import statistics
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from natsort import natsorted

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Stream, Unreadable
from gold_seg.streams.drives.bag_images import to_rgb
from gold_seg.streams.fingerprints import fingerprint_files
from gold_seg.streams.image_files import UnreadableImageError, list_images
from gold_seg.streams.labels.matching import labels_in_order
from gold_seg.streams.labels.reader import LabelFormat, LabelReader

_IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_REPAIRS = {".bag": "rosbag reindex", ".mcap": "mcap recover", ".db3": "ros2 bag reindex"}
#: How many messages are looked at before a run, for the rate and to find faults early.
_PREVIEW = 16


def is_bag(path: Path) -> bool:
    """A bag's file, ROS 2's folder, or a folder with the parts of a split bag and no images."""
    if not path.is_dir():
        return path.name.lower().removesuffix(".active").endswith(tuple(_REPAIRS))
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
        counts: Counter[str] = Counter()
        for part in self._parts:
            with _open(part) as (reader, _):
                for connection in _image_connections(reader):
                    counts[connection.topic] += connection.msgcount
        self._topic = _choose_topic(+counts, topic, path)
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
        with contextlib.closing(self._messages()) as messages:
            for position, (_, load) in enumerate(itertools.islice(messages, start, self.length), start):
                yield self._sample(position, load)

    def describe(self) -> dict[str, Any]:
        return dict(self._description)

    def fingerprint(self) -> str:
        files = _parts(self._path) if self._path.is_dir() else [self._path]
        bag = fingerprint_files(files, blocks=256, salt=self._topic)
        return fingerprint_files(self._labels.paths, salt=bag + self._labels.format) if self._labels else bag

    def _preview(self) -> None:
        with contextlib.closing(self._messages()) as messages:
            first = list(itertools.islice(messages, min(_PREVIEW, self.length)))
        times = [time for time, _ in first if time is not None]
        if len(times) > 1 and (gap := statistics.median(np.diff(times).tolist())) > 0:
            self.rate = round(1e9 / gap, 3)
        self._sample(0, first[0][1])

    def _sample(self, position: int, load: Any) -> Sample | Unreadable:
        name, frame = f"{position:06d}", f"{position} of {self._topic} in {self._path}"
        try:
            image = to_rgb(load(), f"Frame {frame}")
        except ValueError as error:
            return Unreadable(name, f"Frame {frame} cannot be read: {error}.")
        try:
            return Sample(name, image, self._labels.read(position, frame, image) if self._labels else None)
        except UnreadableImageError as error:
            return Unreadable(name, str(error))

    def _messages(self) -> Generator[tuple[int | None, Any], None, None]:
        for part in self._parts:
            with _open(part) as (reader, deserialize):
                connections = [each for each in _image_connections(reader) if each.topic == self._topic]
                if not connections:
                    continue
                for connection, time, data in reader.messages(connections):
                    yield time, lambda data=data, kind=connection.msgtype, load=deserialize: load(data, kind)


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


def _parts(folder: Path) -> list[Path]:
    names = [path for path in folder.glob("[!.]*") if path.name.removesuffix(".zstd").endswith(tuple(_REPAIRS))]
    return natsorted(path for path in names if path.is_file())


@contextlib.contextmanager
def _open(path: Path) -> Iterator[tuple[Any, Any]]:
    """A reader and its deserialiser. The two image types are standard, so the bag's own definitions stay unparsed."""
    try:
        from rosbags import rosbag1, rosbag2
        from rosbags.typesys import Stores, get_typestore
    except ImportError:
        raise UserError(f"Reading {path} needs the extra: run `pip install '.[ros]'` in the checkout.") from None
    ros1 = path.is_file() and ".bag" in path.name.lower()[-11:]
    try:
        reader: Any = rosbag1.Reader(path) if ros1 else rosbag2.Reader(path)
        reader.open()
    except Exception as error:
        raise UserError(f"{path} cannot be read as a bag: {error}") from error
    with contextlib.closing(reader):
        store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
        yield reader, store.deserialize_ros1 if ros1 else store.deserialize_cdr
