"""Any number of inputs as one stream of named drives, each with its own labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from gold_seg.errors import UserError
from gold_seg.streams.base import NoFramesError, Stream
from gold_seg.streams.bit_depth import PixelRange
from gold_seg.streams.combined import Chain, Drive, Rounds
from gold_seg.streams.drives import bag, finding
from gold_seg.streams.drives.folder import open_frames, unique_names
from gold_seg.streams.image_files import in_natural_order
from gold_seg.streams.labels.base import Labels
from gold_seg.streams.labels.matching import Place
from gold_seg.streams.labels.source import LabelSource


@dataclass
class Input:
    location: str
    labels: Path | None = None
    #: Of an input that is no file or folder.
    stream: Stream | None = None
    contents: finding.Contents = field(default_factory=finding.Contents)
    #: Its videos and bags.
    recordings: dict[Path, Any] = field(default_factory=dict)
    #: Its drives, in their order.
    places: dict[Path, Place] = field(default_factory=dict)
    frame_labels: Labels | None = None

    @property
    def path(self) -> Path:
        return Path(self.location).expanduser()


class Pile:
    """`sources` has each input's `labels`."""

    def __init__(
        self,
        inputs: Sequence[Input],
        sources: Mapping[Path, LabelSource],
        topics: Sequence[str],
        pixel_range: PixelRange | None,
        previews: bool,
    ) -> None:
        self._inputs, self._topics, self._pixel_range, self._previews = inputs, topics, pixel_range, previews
        self._notices: list[str] = []
        #: The names of the damaged files that are left out.
        self._lost: list[str] = []
        for each in inputs:
            if each.stream is None:
                each.contents = finding.find(each.path, each.labels)
                self._notices += each.contents.notices
        self._check_settings()
        for each in inputs:
            self._open_recordings(each, sources.get(each.labels) if each.labels else None)
        self._check_topics()
        self._names = finding.input_names([each.location for each in inputs])
        self._name_drives()
        for path, source in sources.items():
            self._label([each for each in inputs if each.labels == path], source)

    def stream(self, most: int | None = None) -> Stream:
        """Of each input, the first `most` frames."""
        several, drives = len(self._inputs) > 1, []
        sources: list[Stream] = []
        for name, each in zip(self._names, self._inputs, strict=True):
            streams = {each.path: each.stream} if each.stream else dict(each.recordings)
            sources += streams.values()
            apart = dict.fromkeys(streams, several or len(each.places) > 1)
            if frames := each.contents.frames:
                sources.append(open_frames(each.path, frames, each.frame_labels, self._previews, self._pixel_range))
                folders = sources[-1].by_folder()  # type: ignore[attr-defined]
                stems = [{frame.stem.casefold() for frame in part.frames} for part in folders.values()]
                streams |= folders
                apart |= dict.fromkeys(folders, several or sum(map(len, stems)) > len(set().union(*stems)))
            left = most
            for path, place in each.places.items():
                stream = streams[path] if left is None else Rounds(streams[path], 1, left)
                if several and stream.length is None:
                    raise UserError(f"{each.location} has no known end, so it can't be one of several inputs.")
                drives.append(Drive(stream, place.name, place.name * apart[path], name * several))
                if (left := None if left is None else left - (stream.length or 0)) == 0:
                    break
        chain = Chain(drives, sources, self._description(sources, drives), self._notices)
        chain.incomplete += tuple(self._lost)
        return chain

    def _description(self, sources: Sequence[Stream], drives: Sequence[Drive]) -> dict[str, Any]:
        locations = [each.location for each in self._inputs]
        labels = list(dict.fromkeys(str(each.labels) for each in self._inputs if each.labels))
        described = {"kind": "drives", "input": locations if locations[1:] else locations[0]}
        described = described if sources[1:] else sources[0].describe()
        described |= {"labels": labels if labels[1:] else labels[0]} if labels else {}
        return described | ({"drives": {drive.name: drive.length for drive in drives}} if drives[1:] else {})

    def _check_settings(self) -> None:
        given = f"--input {' '.join(each.location for each in self._inputs)}"
        bags = any(each.contents.bags for each in self._inputs)
        if self._topics and not bags and not all(each.stream for each in self._inputs):
            raise UserError(f"--topic goes with a ROS bag or an MCAP file, and {given} is neither.")
        if self._pixel_range and not bags and not any(each.contents.frames for each in self._inputs):
            raise UserError(f"data.pixel_range goes with 16-bit images or a bag, and {given} is neither.")

    def _open_recordings(self, given: Input, labels: LabelSource | None) -> None:
        found = given.contents
        openers: dict[Path, Callable[[], Stream]] = {}
        if found.videos:
            from gold_seg.streams.drives.video import VideoStream

            openers = {path: partial(VideoStream, path) for path in found.videos}
        # A sound bag that only lacks the topic has lost nothing.
        damaged = {path: [path.name] for path in found.videos}
        alone = not found.frames and not found.videos and found.bags == [given.path]
        for path in found.bags:
            parts = bag.read_parts(path)
            # Labels in one row run on from file to file.
            whole = bag.is_bag(path) or (alone and labels is not None and not labels.has_subfolders())
            groups = [parts] if whole else bag.by_drive(parts)
            others = len(self._inputs) > 1 or not alone or len(groups) > 1
            for group in groups:
                own = path if bag.is_bag(path) or (alone and len(groups) == 1) else group[0].path
                openers[own] = partial(bag.BagStream, own, group, self._topics, self._pixel_range, others)
                damaged[own] = [part.path.name for part in group if part.fault]
        faults = []
        for path, opener in openers.items():
            try:
                given.recordings[path] = opener()
            except NoFramesError as error:
                faults.append(error)
                self._lost += damaged[path]
        if faults and not given.recordings and not found.frames:
            raise faults[0]
        self._notices += [f"{fault} It is left out." for fault in faults]

    def _check_topics(self) -> None:
        """A topic that no bag has is a mistake."""
        bags = [one for each in self._inputs for one in each.recordings.values() if isinstance(one, bag.BagStream)]
        for topic in self._topics:
            if bags and all(topic in each.lacks for each in bags):
                raise bags[0].lacks[topic]

    def _name_drives(self) -> None:
        drives, choices = [], []
        seen: dict[Path, Input] = {}
        for name, each in zip(self._names, self._inputs, strict=True):
            folders = dict.fromkeys(frame.parent for frame in each.contents.frames)
            paths = [*folders, *each.recordings] or [each.path]
            if each.path.is_dir():
                paths = in_natural_order(paths, each.path) if each.recordings else paths
                choices += finding.drive_names(each.path, paths, name, len(self._inputs) > 1)
            else:
                choices.append([name])
            drives += [(each, path) for path in paths]
            for path in paths if each.path.is_dir() else [each.path] * (each.stream is None):
                if (other := seen.setdefault(path.resolve(), each)) is not each:
                    raise UserError(f"{path} would be read twice: as {other.location} and as {each.location}.")
        for (each, path), name in zip(drives, finding.distinct(choices), strict=True):
            inside = path.relative_to(each.path) if each.path.is_dir() else Path()
            each.places[path] = Place(path, name, inside)

    def _label(self, inputs: Sequence[Input], source: LabelSource) -> None:
        places = [place for each in inputs for place in each.places.values()]
        recordings = {each.places[path]: stream for each in inputs for path, stream in each.recordings.items()}
        frames = {
            frame: (each.places[frame.parent], name)
            for each in inputs
            for frame, name in zip(each.contents.frames, unique_names(each.contents.frames), strict=True)
        }
        masks = [mask for each in inputs for mask in each.contents.masks]
        matches = source.match(frames, places, masks) if frames else {}
        for each in inputs:
            if own := {place: matches[frame] for place, frame in enumerate(each.contents.frames) if frame in matches}:
                each.frame_labels = source.open_some(own)
        if len(places) == 1:
            sources = {place: source if one.cameras else source.named(place.name) for place, one in recordings.items()}
        else:
            sources = source.by_recording(recordings, places) if recordings else {}
        for place, stream in recordings.items():
            if place in sources:
                stream.label_with(sources[place])
            elif not source.partial:
                self._notices.append(f"{place.path} is not scored, as {source.path} has no subfolder {place.name}.")
        if not matches and not sources:
            raise UserError(
                f"No label in {source.path} fits a frame. Give an image's label the frame's name, with at most a "
                "suffix such as _label. Those of a video or bag lie in a subfolder with the drive's name, such as "
                f"{next(iter(recordings), places[0]).name}."
            )
        if source.partial and not masks and (unused := source.unused()):
            self._notices.append(f"{len(unused)} labels such as {unused[0]} fit no frame, and are left out.")
        self._notices += source.notices
