"""Frames of a ROS 1 bag, a ROS 2 bag or an MCAP file, from one camera or several."""

import heapq
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np
from natsort import natsorted

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Stream, Unreadable
from gold_seg.streams.bit_depth import PixelRange
from gold_seg.streams.drives.bag_messages import CAMERA_INFO, STANDARD_TYPES, short_type
from gold_seg.streams.fingerprints import fingerprint_files
from gold_seg.streams.image_files import UnreadableImageError, list_images
from gold_seg.streams.labels.base import Labels
from gold_seg.streams.labels.source import LabelSource

if TYPE_CHECKING:
    from gold_seg.streams.drives.bag_files import Entry, Part

_REPAIRS = {".bag": "rosbag reindex", ".mcap": "mcap recover", ".db3": "sqlite3 FILE .recover"}


def is_bag(path: Path) -> bool:
    """A bag's file, ROS 2's folder, or a folder with the parts of a split bag and no images."""
    if not path.is_dir():
        return _suffix(path) in _REPAIRS
    return _has_metadata(path) or (bool(_files(path)) and not list_images(path))


class BagStream(Stream):
    """The topics' images in the order of recording. Each topic's are named by position, and labels match by order."""

    def __init__(
        self, path: Path, topics: Sequence[str], labels: LabelSource | None, pixel_range: PixelRange | None = None
    ) -> None:
        try:
            from gold_seg.streams.drives.bag_camera import BagCamera
            from gold_seg.streams.drives.bag_files import PARTS
        except ImportError:
            raise UserError(f"Reading {path} needs the extra: run `pip install '.[ros]'` in the checkout.") from None
        self._path = path
        self._parts = [PARTS[_suffix(file)](file) for file in (_recorded_files(path) if path.is_dir() else [path])]
        self._notices = [_describe_fault(part) for part in self._parts if part.fault]
        images, infos = _by_topic(self._parts)
        if not images:
            raise _no_frames(path, self._parts)
        chosen = [_choose_topic(images, topic, path) for topic in topics] or [self._default_topic(images)]
        if len(set(chosen)) < len(chosen):
            raise UserError(f"--topic names {Counter(chosen).most_common(1)[0][0]} twice.")
        self._cameras = [BagCamera(path, images[topic], infos, pixel_range) for topic in chosen]
        self.cameras = tuple(chosen) if len(chosen) > 1 else ()
        self._folders = _folder_names(chosen) if self.cameras else [""]
        turns = (zip(camera.times, itertools.repeat(number)) for number, camera in enumerate(self._cameras))
        #: The camera of each position.
        self._turns = [number for _, number in heapq.merge(*turns)]
        self.length, self.rate = len(self._turns), self._cameras[0].rate
        self._notices += [notice for camera in self._cameras for notice in camera.notices]
        self._description: dict[str, Any] = {
            "kind": "bag",
            "input": str(path),
            "topic": chosen if self.cameras else chosen[0],
        }
        if ranges := {camera.topic: list(camera.pixel_range) for camera in self._cameras if camera.pixel_range}:
            self._description["pixel_range"] = ranges if self.cameras else ranges[chosen[0]]
        #: By camera: its labels, and the position of the frame that has the first.
        self._labels: dict[int, tuple[Labels, int]] = {}
        if labels is not None:
            self._open_labels(labels)
        self.notice = " ".join(dict.fromkeys(filter(None, self._notices)))

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        done = Counter(self._turns[:start])
        frames = [enumerate(each.frames(done[number]), done[number]) for number, each in enumerate(self._cameras)]
        for number in self._turns[start:]:
            yield self._sample(number, *next(frames[number]))

    def describe(self) -> dict[str, Any]:
        return dict(self._description)

    def fingerprint(self) -> str:
        files = _files(self._path) if self._path.is_dir() else [self._path]
        digest = fingerprint_files(files, blocks=256, salt=" ".join(camera.topic for camera in self._cameras))
        for labels, _ in self._labels.values():
            digest = labels.fingerprint(salt=digest)
        return digest

    def _sample(self, number: int, position: int, load: Callable[[], np.ndarray]) -> Sample | Unreadable:
        topic, name = self._cameras[number].topic, str(PurePosixPath(self._folders[number], f"{position:06d}"))
        frame = f"{position} of {topic} in {self._path}"
        try:
            image = load()
        except ValueError as error:
            return Unreadable(name, f"Frame {frame} cannot be read: {str(error).rstrip('.')}.")
        labels, first = self._labels.get(number, (None, 0))
        try:
            label = labels.read(position - first, frame, image) if labels else None
        except UnreadableImageError as error:
            return Unreadable(name, str(error))
        return Sample(name, image, label, camera=topic if self.cameras else None)

    def _default_topic(self, images: Mapping[str, list["Entry"]]) -> str:
        standard = [topic for topic in images if short_type(images[topic][0].channel.type) in STANDARD_TYPES]
        topic, *rivals = standard or images
        if rivals:
            raise UserError(f"{self._path} has several image topics. Choose with --topic: {_listed(images)}.")
        if len(images) > 1:
            self._notices.append(f"{topic} is played. --topic chooses among {_listed(images)}.")
        return topic

    def _open_labels(self, source: LabelSource) -> None:
        # After a cut, the frames that remain are the first ones, and so are their labels.
        *earlier, last = self._parts
        cut_at_end = bool(last.fault) and not last.has_gap and not any(part.fault for part in earlier)
        sources = source.by_camera(dict(zip(self.cameras, self._folders, strict=True))) if self.cameras else None
        for number, camera in enumerate(self._cameras):
            if (own := source if sources is None else sources.get(camera.topic)) is None:
                folder = self._folders[number]
                self._notices.append(f"{camera.topic} is not scored, as {source.path} has no subfolder {folder}.")
                continue
            paths, count = own.in_order(), len(camera.times)
            # Labels are often drawn on the frames that could be decoded.
            first = camera.lead_in if len(paths) == count - camera.lead_in else 0
            if len(paths) + first != count and not (cut_at_end and len(paths) > count):
                faults = "".join(f" {_describe_fault(part)}" for part in self._parts if part.fault)
                raise UserError(
                    f"The topic {camera.topic} of {self._path} has {count} frames, but {own.path} has "
                    f"{len(paths)} labels. They are matched by order, so each frame needs exactly one.{faults}"
                )
            labels = own.open(paths[:count])
            self._labels[number], self.labelled = (labels, first), True
            self._notices.append(labels.notice)
            self._description |= {"labels": str(source.path), "label_format": labels.format}


def _by_topic(parts: Sequence["Part"]) -> tuple[dict[str, list["Entry"]], list["Entry"]]:
    """The image topics' messages, and one message of each `CameraInfo` topic."""
    images, infos = defaultdict(list), {}
    for entry in (entry for part in parts for entry in part.entries):
        if short_type(entry.channel.type) == CAMERA_INFO:
            infos[entry.channel.topic] = entry
        else:
            images[entry.channel.topic].append(entry)
    return dict(images), list(infos.values())


def _choose_topic(images: Mapping[str, list["Entry"]], wanted: str, path: Path) -> str:
    found = [wanted] if wanted in images else [topic for topic in images if topic.strip("/") == wanted.strip("/")]
    if len(found) != 1:
        raise UserError(f"{path} has no images on the topic {wanted}. Choose with --topic: {_listed(images)}.")
    return found[0]


def _listed(images: Mapping[str, list["Entry"]]) -> str:
    return ", ".join(f"{topic} ({len(images[topic])} frames)" for topic in sorted(images))


def _folder_names(topics: Sequence[str]) -> list[str]:
    """/left/image becomes left_image. Names differ in more than case, which some file systems ignore."""
    names: list[str] = []
    for topic in topics:
        name = re.sub(r"[^\w-]+", "_", topic).strip("_")[:100] or "camera"
        while name.casefold() in map(str.casefold, names):
            name = f"{name}-{len(names) + 1}"
        names.append(name)
    return names


def _describe_fault(part: "Part") -> str:
    extent = "The rest of it is read" if part.has_gap else "It is read up to there"
    return f"{part.path} is cut off or damaged ({part.fault}). {extent if part.entries else 'It gives no frames'}."


def _no_frames(path: Path, parts: Sequence["Part"]) -> UserError:
    if not parts:
        return UserError(f"{path} cannot be read as a bag: it has no .mcap or .db3 file beside its metadata.yaml.")
    if part := next((part for part in parts if part.fault), None):
        return UserError(
            f"{part.path} cannot be read as a bag: {part.fault}. If its recording was cut off, that was before the "
            f"first whole frame, and `{_REPAIRS[_suffix(part.path)]}` may find more."
        )
    return UserError(
        f"{path} has no message of the type sensor_msgs/Image or CompressedImage, FFMPEGPacket, or Foxglove's "
        "RawImage, CompressedImage or CompressedVideo."
    )


def _has_metadata(folder: Path) -> bool:
    try:
        return b"rosbag2_bagfile_information" in (folder / "metadata.yaml").read_bytes()
    except OSError:
        return False


def _suffix(path: Path) -> str:
    """ROS 1 adds .active while it records, and ROS 2 .zstd when it compresses whole files."""
    return Path(path.name.lower().removesuffix(".active").removesuffix(".zstd")).suffix


def _files(folder: Path) -> list[Path]:
    files = [path for path in folder.glob("[!.]*") if _suffix(path) in _REPAIRS and path.is_file()]
    # `rosbag reindex` and `rosbag compress` leave the original beside their result.
    return natsorted((path for path in files if ".orig." not in path.name), key=lambda path: path.name)


def _recorded_files(folder: Path) -> list[Path]:
    """The parts that metadata.yaml lists, and later ones that a recorder had no time to list."""
    from ruamel.yaml import YAML, YAMLError

    # A recorder that is killed while it compresses a part leaves both, and the plain one is whole.
    files = _files(folder)
    files = [file for file in files if file.suffix != ".zstd" or file.with_suffix("") not in files]
    try:
        names = YAML(typ="safe").load(folder / "metadata.yaml")["rosbag2_bagfile_information"]["relative_file_paths"]
        listed = [folder / PurePosixPath(name).name for name in names]
    except (OSError, YAMLError, LookupError, TypeError):
        return files
    listed = [file.with_suffix("") if file.with_suffix("") in files else file for file in listed]
    if not any(file.exists() for file in listed) or not all(_suffix(file) in _REPAIRS for file in listed):
        return files
    series, _, number = Path(listed[-1].name.removesuffix(".zstd")).stem.rpartition("_")
    later = (re.fullmatch(rf"{re.escape(series)}_(\d+)\.\w+(\.zstd)?", file.name) for file in files)
    return listed + [folder / name[0] for name in later if name and number.isdecimal() and int(name[1]) > int(number)]
