"""Frames that are image files."""

import contextlib
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import Any

import numpy as np

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Stream, Unreadable
from gold_seg.streams.bit_depth import PixelRange, choose_range
from gold_seg.streams.fingerprints import fingerprint_files
from gold_seg.streams.image_files import (
    SUFFIXES,
    UnreadableImageError,
    is_deep,
    list_images,
    read_image,
    read_pixels,
    read_preview,
    spread,
    stored_size,
)
from gold_seg.streams.labels.base import Labels
from gold_seg.streams.labels.matching import labels_among
from gold_seg.streams.labels.source import LabelSource

_LABEL_FOLDERS = {"labels", "label", "segmentation", "annotations", "ann_dir", "masks", "gt", "gtfine"}
_LABEL_FOLDERS |= {"segmentationclass", "segmentationobject"}


class FileStream(Stream):
    """The files `frames` in the given order. `labels`, if any, has the label of each.

    With `previews` the model reads the files itself, and the images are only for pictures.
    """

    def __init__(
        self,
        frames: Sequence[Path],
        labels: Labels | None,
        description: dict[str, Any],
        previews: bool = False,
        pixel_range: PixelRange | None = None,
    ) -> None:
        self._read_image = read_preview if previews else partial(read_image, pixel_range=pixel_range)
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
        return self._labels.fingerprint(self.frames) if self._labels else fingerprint_files(self.frames)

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
    source: Path, labels: LabelSource | None, previews: bool = False, pixel_range: PixelRange | None = None
) -> FileStream:
    """The images in the folder `source`, or that one image. Labels may lie beside their frames."""
    label_folder = labels.path if labels else None
    folder, images = (source, list_frames(source, label_folder)) if source.is_dir() else (source.parent, [source])
    shared = label_folder is not None and label_folder.resolve() == folder.resolve()
    beside = labels_among(list_images(folder) if shared else images)
    frames = list(filterfalse(set(beside).__contains__, images)) or images
    description: dict[str, Any] = {"kind": "folder", "input": str(source)}
    if previews and pixel_range:
        raise UserError("data.pixel_range doesn't apply to this model, whose pipeline reads the files itself.")
    pixel_range, notice = choose_range(_deep_images([] if previews else spread(frames, 8)), pixel_range, source)
    description |= {"pixel_range": list(pixel_range)} if pixel_range else {}
    description |= {"labels": str(label_folder)} if labels else {}
    matched = labels.for_frames(frames, folder, beside if shared else ()) if labels else None
    stream = FileStream(frames, matched, description, previews, pixel_range)
    if beside and not labels:
        stream.notice = (
            f"{len(beside)} images such as {beside[0].name} are taken for labels, and are not played. To score "
            f"with them, add --labels {folder}."
        )
    stream.notice = f"{notice} {stream.notice}".strip()
    return stream


def _deep_images(frames: Sequence[Path]) -> Iterator[np.ndarray]:
    for frame in frames:
        with contextlib.suppress(UnreadableImageError):
            if is_deep(frame):
                yield read_pixels(frame)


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
