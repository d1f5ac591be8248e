"""The folders of the CarlaTTA benchmark (Marsden, Döbler and Yang, IJCNN 2024)."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from gold_seg.errors import UserError, unknown_name
from gold_seg.streams.drives.finding import list_frames
from gold_seg.streams.drives.folder import FileStream
from gold_seg.streams.labels.matching import match_labels
from gold_seg.streams.labels.reader import LabelFormat, LabelReader

DEFAULT_ROOT = Path("data/carlatta")


class Layout(NamedTuple):
    #: Below the root. Each has `camera/` and `segmentation/`.
    drives: tuple[str, ...]
    #: The number of frames in the benchmark's own list.
    frames: int


_HIGHWAY_SOURCE = ("Town02/20", "Town02/21", "Town02/22", "Town04/13", "Town04/14", "Town04/20")
SEQUENCES = {
    "day2night": Layout(("day_night_1200/Town10HD/30/dynamic_day_night",), 1200),
    "clear2fog": Layout(("clear_fog_1200/Town10HD/30/dynamic_clear_fog",), 1200),
    "clear2rain": Layout(("clear_rain_1200/Town10HD/30/dynamic_clear_rain",), 1200),
    "dynamic": Layout(("dynamic_1200/Town10HD/30/dynamic_weather",), 6000),
    "dynamic-slow": Layout(("dynamic_4800/Town10HD/30/dynamic_weather",), 4800),
    "highway": Layout(("town04_dynamic_1200/Town04/51/dynamic_weather",), 1200),
    "source": Layout(tuple(f"clear/Town10HD/{seed}/clear" for seed in (*range(10, 16), *range(20, 25))), 3500),
    "source-test": Layout(("clear/Town10HD/25/clear",), 500),
    "highway-source": Layout(tuple(f"clear_highway/{drive}/clear" for drive in _HIGHWAY_SOURCE), 3000),
    "highway-source-test": Layout(("clear_highway/Town04/21/clear",), 500),
}


def download_command(sequence: str) -> str:
    return f"gold-seg download carlatta-{sequence.removesuffix('-test')}"


def source_of(sequence: str) -> str:
    """The sequence on which the model for this one was trained."""
    return "highway-source" if sequence.startswith("highway") else "source"


def find_drives(root: Path, sequence: str) -> list[Path]:
    """The sequence's drives that exist in `root`, or in a folder directly inside it."""
    if sequence not in SEQUENCES:
        raise unknown_name("CarlaTTA sequence", sequence, SEQUENCES)
    for base in (root, root / DEFAULT_ROOT.name, *sorted(root.glob("*/"))):
        # glob, unlike is_dir, passes over folders that the user may not enter.
        if drives := [
            camera.parent for drive in SEQUENCES[sequence].drives for camera in base.glob(f"{drive}/camera/")
        ]:
            return drives
    return []


def list_sequence(root: Path, sequence: str) -> tuple[list[Path], list[Path]]:
    """The sequence's frames in order, and their labels."""
    drives = find_drives(root, sequence)
    if not root.is_dir():
        raise UserError(f"The data root {root} does not exist. `{download_command(sequence)}` fetches the sequence.")
    if not drives:
        raise UserError(
            f"The data root {root} lacks CarlaTTA's {sequence}: there is no {SEQUENCES[sequence].drives[0]}/camera "
            f"in it. `{download_command(sequence)}` fetches it."
        )
    frames, labels = [], []
    for drive in drives:
        found = list_frames(drive / "camera")
        frames += found
        labels += match_labels(found, drive / "camera", drive / "segmentation")
    return frames, labels


def open_carlatta(
    root: Path, sequence: str, palette: Sequence[Sequence[int]], label_format: LabelFormat = "auto"
) -> FileStream:
    frames, labels = list_sequence(root, sequence)
    reader = LabelReader(labels, palette, "carla-old" if label_format == "auto" else label_format)
    stream = FileStream(frames, reader, {"kind": "carlatta", "sequence": sequence, "root": str(root)})
    if len(frames) != (expected := SEQUENCES[sequence].frames):
        stream.notice = (
            f"{root} has {len(frames)} frames of {sequence}, where the benchmark uses {expected}, so figures will "
            f"not be comparable with published ones. {stream.notice}"
        ).strip()
    return stream
