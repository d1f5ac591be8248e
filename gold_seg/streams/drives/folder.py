"""Frames that are image files."""

from collections import Counter
from collections.abc import Generator, Sequence
from itertools import filterfalse
from pathlib import Path
from typing import Any

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Stream, Unreadable
from gold_seg.streams.fingerprints import fingerprint_files
from gold_seg.streams.image_files import (
    SUFFIXES,
    UnreadableImageError,
    list_images,
    read_image,
    read_preview,
    stored_size,
)
from gold_seg.streams.labels.matching import labels_among, match_labels
from gold_seg.streams.labels.reader import LabelFormat, LabelReader

_LABEL_FOLDERS = {"labels", "label", "segmentation", "annotations", "ann_dir", "masks", "gt", "gtfine"}


class FileStream(Stream):
    """The files `frames` in the given order. `labels`, if any, has the label of each.

    With `previews` the model reads the files itself, and the images are only for pictures.
    """

    def __init__(
        self, frames: Sequence[Path], labels: LabelReader | None, description: dict[str, Any], previews: bool = False
    ) -> None:
        self._read_image = read_preview if previews else read_image
        self.frames = frames
        self.length = len(frames)
        self.labelled = labels is not None
        self.notice = labels.notice if labels else ""
        self._labels = labels
        self._names = unique_names(frames)
        self._description = description | ({"label_format": labels.format} if labels else {})
        self._check_headers()

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        for position in range(start, len(self.frames)):
            name, frame = self._names[position], self.frames[position]
            try:
                image = self._read_image(frame)
                label = self._labels.read(position, frame, image) if self._labels else None
            except UnreadableImageError as error:
                yield Unreadable(name, str(error))
            else:
                yield Sample(name, image, label, path=frame)

    def describe(self) -> dict[str, Any]:
        return dict(self._description)

    def fingerprint(self) -> str:
        if self._labels is None:
            return fingerprint_files(self.frames)
        return fingerprint_files([*self.frames, *self._labels.paths], salt=self._labels.format)

    def _check_headers(self) -> None:
        faults = []
        for position, frame in enumerate(self.frames):
            try:
                size = stored_size(frame)
            except UnreadableImageError as error:
                faults.append(error)
                continue
            if self._labels:
                self._labels.check_header(position, frame, size)
        if len(faults) == len(self.frames):
            raise UserError(f"No frame in {self.frames[0].parent} is readable. {faults[0]}")
        if self._labels:
            next(self.read())  # labels that are all on their side pass the check of headers


def open_folder(
    source: Path,
    label_folder: Path | None,
    palette: Sequence[Sequence[int]],
    label_format: LabelFormat = "auto",
    previews: bool = False,
) -> FileStream:
    """The images in the folder `source`, or that one image. Labels may lie beside their frames."""
    folder, images = (source, list_frames(source, label_folder)) if source.is_dir() else (source.parent, [source])
    shared = label_folder is not None and label_folder.resolve() == folder.resolve()
    beside = labels_among(list_images(folder) if shared else images)
    frames = list(filterfalse(set(beside).__contains__, images)) or images
    description = {"kind": "folder", "input": str(source)}
    if label_folder is None:
        stream = FileStream(frames, None, description, previews)
        if beside:
            stream.notice = (
                f"{len(beside)} images such as {beside[0].name} are taken for labels, and are not played. To score "
                f"with them, add --labels {folder}."
            )
        return stream
    if shared and not beside:
        raise UserError(
            f"--input and --labels are both {source}, and no image there is named as another's label, such as "
            f"{frames[0].stem}_mask.png. Name them so, or give frames and labels a folder each."
        )
    paths = match_labels(frames, folder, folder, beside) if shared else match_labels(frames, folder, label_folder)
    labels = LabelReader(paths, palette, label_format)
    return FileStream(frames, labels, description | {"labels": str(label_folder)}, previews)


def list_frames(folder: Path, label_folder: Path | None = None) -> list[Path]:
    """The images in `folder`, except those of a `label_folder` inside it."""
    frames = list_images(folder)
    if label_folder is not None and folder.resolve() in label_folder.resolve().parents:
        inside = folder / label_folder.resolve().relative_to(folder.resolve())
        frames = [frame for frame in frames if not frame.is_relative_to(inside)]
    if not frames:
        raise UserError(
            f"The folder {folder} has no frames: it is empty, or no file's name ends in {', '.join(SUFFIXES)}. "
            "For a video, give the file itself."
        )
    for parent in sorted({frame.parent for frame in frames}):
        if _LABEL_FOLDERS & {part.lower() for part in parent.relative_to(folder).parts}:
            raise UserError(
                f"The folder {folder} has labels in it ({parent}), which would be taken for frames. "
                "Give the frames' own folder as --input, and the labels' as --labels."
            )
    return frames


def unique_names(frames: Sequence[Path]) -> list[str]:
    """Each frame's stem. Frames that share one, whatever the case, get their position in the drive after it."""
    counts = Counter(frame.stem.casefold() for frame in frames)
    names = []
    for position, frame in enumerate(frames):
        name = frame.stem
        if counts[name.casefold()] > 1:
            while name.casefold() in counts:
                name = f"{name}-{position:06d}"
        names.append(name)
    return names
