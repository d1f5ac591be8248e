"""Frames and their labels on disk, so that memory is flat, and a later run need not label them again."""

import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import cv2
import numpy as np
import torch
from torch import Tensor

from gold_seg.core.state import moved
from gold_seg.errors import UserError
from gold_seg.finetuning.examples import Example
from gold_seg.methods.source_data import MentorHead
from gold_seg.migrate.finetuning import upgraded_cache
from gold_seg.storage import load_tree, replacing, save_tree
from gold_seg.streams.base import Sample

T = TypeVar("T")
INDEX, MENTOR, STATISTICS = "index.safetensors", "mentor.safetensors", "statistics.safetensors"


@dataclass
class Entry:
    """One frame. `position` is its place in the stream that it was picked from."""

    name: str
    drive: str
    camera: str | None
    position: int
    signature: str
    brightness: float
    #: How many inputs of the network it makes: one, or its sliding windows.
    windows: int
    #: Whether it shows the day: a clean frame, or one of the drives that is like those.
    clean: bool
    of_drives: bool
    #: A digest of the label that people gave it, if any.
    label: str = ""
    held_out: bool = False
    file: str = ""


@dataclass
class Cache:
    folder: Path
    #: All that the pseudo-labels depend on, by the name that a message gives it.
    basis: dict[str, str]
    #: Whether the clean frames are a shift to the model, and whether they then get pseudo-labels.
    shifted: bool = False
    learns_day: bool = False
    #: The fingerprints of all drives that have been looked through.
    drives: list[str] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    #: Of the run that uses it: a digest of its inputs, its `frames`, `steps` and `seed`, and the entries that it
    #: labels from the clean frames and from the drives.
    run: str = ""
    plan: dict[str, int] = field(default_factory=dict)
    added: list[list[int]] = field(default_factory=lambda: [[], []])

    @classmethod
    def load(cls, folder: Path) -> "Cache":
        content = upgraded_cache(load_tree(folder / INDEX, "cache"), folder)
        entries = [Entry(**each) for each in content.pop("entries")]
        return cls(folder, entries=entries, **content)

    @staticmethod
    def clear(folder: Path) -> None:
        """Remove what an attempt that ended before its index has left, which would pass for labelled frames."""
        for file in (folder / MENTOR, folder / STATISTICS, *folder.glob(f"{'[0-9]' * 6}*.safetensors")):
            file.unlink(missing_ok=True)

    def differences(self, basis: Mapping[str, str]) -> list[str]:
        return [name for name, value in basis.items() if self.basis.get(name, value) != value]

    def save(self) -> None:
        save_tree(self.folder / INDEX, "cache", {key: each for key, each in asdict(self).items() if key != "folder"})

    def continued_in(self, folder: Path) -> "Cache":
        """A copy that outlives this one. Files are never changed, so hard links will do."""
        extras = [name for name in (MENTOR, STATISTICS) if (self.folder / name).exists()]
        for name in (*extras, *(entry.file for entry in self.entries)):
            if not (self.folder / name).is_file():
                raise UserError(f"The cache {self.folder} lacks {name}. If its run is unfinished, --resume that first.")
            with replacing(folder / name) as partial:
                partial.unlink(missing_ok=True)
                try:
                    os.link(self.folder / name, partial)
                except OSError:
                    shutil.copyfile(self.folder / name, partial)
        return replace(self, folder=folder)

    def counts_to_learn(self) -> tuple[int, int]:
        """Of the drives' frames and of the clean ones, without those that are held out."""
        return len(self.chosen(clean=False, held_out=False)), len(self.chosen(clean=True, held_out=False))

    def chosen(self, clean: bool, held_out: bool) -> list[Entry]:
        return [entry for entry in self.entries if (entry.clean, entry.held_out) == (clean, held_out)]

    def holds(self, entry: Entry) -> bool:
        return (self.folder / entry.file).exists()

    def put(self, entry: Entry, examples: Sequence[Example], sample: Sample) -> None:
        """A frame that is held out is also kept as it came, for the comparison."""
        content: dict[str, Any] = {"examples": [tuple(each) for each in examples]}
        if entry.held_out:
            maps = sample.image, sample.label
            content["sample"] = [_as_png(each) if isinstance(each, np.ndarray) else None for each in maps]
        save_tree(self.folder / entry.file, "frame", content)

    def examples(self, entries: Sequence[Entry]) -> Sequence[Example]:
        places = [(entry, window) for entry in entries for window in range(entry.windows)]
        return _OnDemand(places, lambda place: Example(*self._read(place[0])["examples"][place[1]]))

    def samples(self, entries: Sequence[Entry]) -> Sequence[Sample]:
        def read(entry: Entry) -> Sample:
            image, label = self._read(entry)["sample"]
            label = None if label is None else _from_png(label)
            return Sample(entry.name, _from_png(image), label, camera=entry.camera, drive=entry.drive)

        return _OnDemand(entries, read)

    def mentor_head(self, device: torch.device) -> MentorHead | None:
        if not (self.folder / MENTOR).exists():
            return None
        head = load_tree(self.folder / MENTOR, "mentor")
        return MentorHead(**moved(head, device) | {"known": head["known"].to(device)})

    def put_mentor_head(self, head: MentorHead) -> None:
        save_tree(self.folder / MENTOR, "mentor", head._asdict())

    def statistics(self) -> dict[str, Tensor]:
        """The entries of the model's state dict that were measured anew on shifted clean frames."""
        return load_tree(self.folder / STATISTICS, "statistics") if self.shifted else {}

    def put_statistics(self, statistics: Mapping[str, Tensor]) -> None:
        save_tree(self.folder / STATISTICS, "statistics", dict(statistics))

    def _read(self, entry: Entry) -> dict[str, Any]:
        return load_tree(self.folder / entry.file, "frame")


class _OnDemand(Sequence[T]):
    def __init__(self, keys: Sequence[Any], read: Callable[[Any], T]) -> None:
        self.keys, self.read = keys, read

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: Any) -> Any:
        return self.read(self.keys[index])


def _as_png(image: np.ndarray) -> Tensor:
    return torch.from_numpy(cv2.imencode(".png", np.ascontiguousarray(image))[1])


def _from_png(file: Tensor) -> np.ndarray:
    return np.asarray(cv2.imdecode(file.numpy(), cv2.IMREAD_UNCHANGED))
