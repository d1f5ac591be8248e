"""Frames of a ROS 1 bag, a ROS 2 bag or an MCAP file, from one camera or several."""

import heapq
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np
from natsort import natsorted

from gold_seg.errors import UserError
from gold_seg.streams.base import NoFramesError, Picked, Sample, Stream, Unreadable, readable
from gold_seg.streams.bit_depth import PixelRange
from gold_seg.streams.drives.bag_messages import CAMERA_INFO, STANDARD_TYPES, short_type
from gold_seg.streams.fingerprints import fingerprint_files
from gold_seg.streams.image_files import UnreadableImageError
from gold_seg.streams.labels.base import Labels
from gold_seg.streams.labels.source import LabelSource

if TYPE_CHECKING:
    from gold_seg.streams.drives.bag_files import Entry, Part

_REPAIRS = {".bag": "rosbag reindex", ".mcap": "mcap recover", ".db3": "sqlite3 FILE .recover"}
#: A file of a bag that begins more than so many nanoseconds from the one before is another drive.
_PAUSE = 60 * 10**9


def is_bag_file(name: str) -> bool:
    # `rosbag reindex` and `rosbag compress` leave the original beside their result.
    return _suffix(Path(name)) in _REPAIRS and ".orig." not in name and not name.startswith(".")


def is_bag_folder(folder: Path) -> bool:
    """Whether ROS 2 recorded it."""
    try:
        return b"rosbag2_bagfile_information" in (folder / "metadata.yaml").read_bytes()
    except OSError:
        return False


def is_bag(path: Path) -> bool:
    return is_bag_folder(path) if path.is_dir() else _suffix(path) in _REPAIRS


def read_parts(path: Path) -> list["Part"]:
    """Of a bag's file, or of a folder of such files."""
    try:
        import gold_seg.streams.drives.bag_camera  # noqa: F401
        from gold_seg.streams.drives.bag_files import PARTS
    except ImportError:
        raise UserError(f"Reading {path} needs the extra: run `pip install '.[ros]'` in the checkout.") from None
    return [PARTS[_suffix(file)](file) for file in (_recorded_files(path) if path.is_dir() else [path])]


def by_drive(parts: Sequence["Part"]) -> list[list["Part"]]:
    """Files are one drive where they overlap or follow on in time, as a split bag's do.

    A file with new topics alone starts none, since its camera may have a clock of its own.
    """
    drives: list[list[Part]] = [[]]
    spans: list[tuple[int, int]] = []
    seen: set[str] = set()
    for part in parts:
        times, topics = [each.nanoseconds for each in part.entries], {each.channel.topic for each in part.entries}
        number = len(drives) - 1
        if times:
            begin, end = min(times), max(times)
            near = [n for n, span in enumerate(spans) if begin - _PAUSE <= span[1] and span[0] <= end + _PAUSE]
            if near:
                number = near[-1]
                spans[number] = min(begin, spans[number][0]), max(end, spans[number][1])
            elif topics & seen or not spans:
                number = len(spans)
                spans.append((begin, end))
                drives += [[]] * bool(number)
        seen |= topics
        drives[number].append(part)
    return drives


class BagStream(Stream):
    """The topics' images in the order of recording. Each topic's are named by position.

    `among_others`, a bag need not have all of the topics.
    """

    def __init__(
        self,
        path: Path,
        parts: Sequence["Part"],
        topics: Sequence[str],
        pixel_range: PixelRange | None = None,
        among_others: bool = False,
    ) -> None:
        from gold_seg.streams.drives.bag_camera import BagCamera

        self._path, self._parts = path, parts
        self._notices = [_describe_fault(part) for part in self._parts if part.fault]
        self.incomplete = tuple(part.path.name for part in self._parts if part.fault)
        images, infos = _by_topic(self._parts)
        if not images:
            raise _no_frames(path, self._parts)
        found = {topic: _find_topic(images, topic) for topic in topics}
        #: The error for each wanted topic that it lacks.
        self.lacks = {
            topic: NoFramesError(f"{path} has no images on the topic {topic}. Choose with --topic: {_listed(images)}.")
            for topic in topics
            if not found[topic]
        }
        if self.lacks and not (among_others and any(found.values())):
            raise next(iter(self.lacks.values()))
        self._notices += [f"{path} has no images on the topic {topic}." for topic in self.lacks]
        chosen = [own for topic in topics if (own := found[topic])] or [self._default_topic(images)]
        if len(set(chosen)) < len(chosen):
            raise UserError(f"--topic names {Counter(chosen).most_common(1)[0][0]} twice.")
        self._cameras = [BagCamera(path, images[topic], infos, pixel_range) for topic in chosen]
        self.cameras = tuple(chosen) if len(topics) > 1 else ()
        self._folders = _folder_names(chosen) if self.cameras else [""]
        turns = (zip(camera.times, itertools.repeat(number)) for number, camera in enumerate(self._cameras))
        #: The camera of each position.
        self._turns = [number for _, number in heapq.merge(*turns)]
        self.length, self.rate = len(self._turns), self._cameras[0].rate
        self.camera_rates = {camera.topic: camera.rate for camera in self._cameras}
        self._notices += [notice for camera in self._cameras for notice in camera.notices]
        self._description: dict[str, Any] = {
            "kind": "bag",
            "input": str(path),
            "topic": chosen if self.cameras else chosen[0],
        }
        if ranges := {camera.topic: list(camera.pixel_range) for camera in self._cameras if camera.pixel_range}:
            self._description["pixel_range"] = ranges if self.cameras else ranges[chosen[0]]
        self._labels: dict[int, Labels] = {}
        self.notice = " ".join(dict.fromkeys(filter(None, self._notices)))

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        for frame in self._frames(start):
            yield self._sample(*frame)

    def pick(self, positions: Sequence[int]) -> Picked:
        if len(positions):
            wanted = set(positions)
            frames = zip(range(positions[0], positions[-1] + 1), self._frames(positions[0]), strict=False)
            yield from readable((position, self._sample(*frame)) for position, frame in frames if position in wanted)

    def skim(self, every: int) -> Picked:
        firsts = [camera.lead_in for camera in self._cameras]
        return self.pick(self._where(lambda number, own: own in range(firsts[number], own + 1, every)))

    def labelled_positions(self) -> list[int]:
        return self._where(lambda number, own: number in self._labels and self._labels[number].covers(own))

    def _where(self, wanted: Callable[[int, int], bool]) -> list[int]:
        """`wanted` takes a camera's number, and a position among that camera's frames."""
        counts = [itertools.count() for _ in self._cameras]
        return [position for position, number in enumerate(self._turns) if wanted(number, next(counts[number]))]

    def _frames(self, start: int) -> Iterator[tuple[int, int, Callable[[], np.ndarray]]]:
        done = Counter(self._turns[:start])
        frames = [enumerate(each.frames(done[number]), done[number]) for number, each in enumerate(self._cameras)]
        return ((number, *next(frames[number])) for number in self._turns[start:])

    def describe(self) -> dict[str, Any]:
        return dict(self._description)

    def fingerprint(self) -> str:
        files = _files(self._path) if self._path.is_dir() else [part.path for part in self._parts]
        digest = fingerprint_files(files, blocks=256, salt=" ".join(camera.topic for camera in self._cameras))
        for labels in self._labels.values():
            digest = labels.fingerprint(salt=digest)
        return digest

    def _sample(self, number: int, position: int, load: Callable[[], np.ndarray]) -> Sample | Unreadable:
        topic, name = self._cameras[number].topic, str(PurePosixPath(self._folders[number], f"{position:06d}"))
        frame = f"{position} of {topic} in {self._path}"
        try:
            image = load()
        except ValueError as error:
            return Unreadable(name, f"Frame {frame} cannot be read: {str(error).rstrip('.')}.")
        labels = self._labels.get(number)
        try:
            label = labels.read(position, frame, image) if labels else None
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

    def label_with(self, source: LabelSource) -> None:
        """Labels match by order, or by their numbers if they are only some."""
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
            if len(paths) + first == count or (cut_at_end and len(paths) > count):
                labels = own.open_some(dict(enumerate(paths[:count], first)))
            elif own.partial:
                labels = own.by_number(count, f"{camera.topic} in {self._path}")
            else:
                faults = "".join(f" {_describe_fault(part)}" for part in self._parts if part.fault)
                raise UserError(
                    f"The topic {camera.topic} of {self._path} has {count} frames, but {own.path} has "
                    f"{len(paths)} labels. They are matched by order, so each frame needs exactly one.{faults}"
                )
            self._labels[number], self.labelled = labels, True
            self._notices.append(labels.notice)
            self._description |= {"labels": str(source.path), "label_format": labels.format}
        self.notice = " ".join(dict.fromkeys(filter(None, self._notices)))


def _by_topic(parts: Sequence["Part"]) -> tuple[dict[str, list["Entry"]], list["Entry"]]:
    """The image topics' messages, and one message of each `CameraInfo` topic."""
    images, infos = defaultdict(list), {}
    for entry in (entry for part in parts for entry in part.entries):
        if short_type(entry.channel.type) == CAMERA_INFO:
            infos[entry.channel.topic] = entry
        else:
            images[entry.channel.topic].append(entry)
    return dict(images), list(infos.values())


def _find_topic(images: Mapping[str, list["Entry"]], wanted: str) -> str | None:
    found = [wanted] if wanted in images else [topic for topic in images if topic.strip("/") == wanted.strip("/")]
    return found[0] if len(found) == 1 else None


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
        return NoFramesError(f"{path} cannot be read as a bag: it has no .mcap or .db3 file beside its metadata.yaml.")
    if part := next((part for part in parts if part.fault), None):
        return NoFramesError(
            f"{part.path} cannot be read as a bag: {part.fault}. If its recording was cut off, that was before the "
            f"first whole frame, and `{_REPAIRS[_suffix(part.path)]}` may find more."
        )
    return NoFramesError(
        f"{path} has no message of the type sensor_msgs/Image or CompressedImage, FFMPEGPacket, or Foxglove's "
        "RawImage, CompressedImage or CompressedVideo."
    )


def _suffix(path: Path) -> str:
    """ROS 1 adds .active while it records, and ROS 2 .zstd when it compresses whole files."""
    return Path(path.name.lower().removesuffix(".active").removesuffix(".zstd")).suffix


def _files(folder: Path) -> list[Path]:
    files = (path for path in folder.iterdir() if is_bag_file(path.name) and path.is_file())
    return natsorted(files, key=lambda path: path.name)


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
