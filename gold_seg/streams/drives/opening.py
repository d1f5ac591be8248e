"""From a config's `data` to the stream of frames that it names."""

import contextlib
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gold_seg.carla_classes import CLASSES
from gold_seg.errors import UserError
from gold_seg.settings import require_range
from gold_seg.streams.base import Sample, Stream, Unreadable
from gold_seg.streams.drives import carlatta
from gold_seg.streams.drives.bag import BagStream, is_bag
from gold_seg.streams.drives.folder import open_folder
from gold_seg.streams.image_files import is_image_name
from gold_seg.streams.labels.names import ClassNames
from gold_seg.streams.labels.rules import FormatName, LabelRules
from gold_seg.streams.labels.source import LabelSource


@dataclass(frozen=True)
class DriveSettings:
    """`input` wins over `dataset`, and that over `sequence`."""

    #: A folder of frames, a video, a ROS bag, a camera index or carla://HOST:PORT.
    input: str | int | None = None
    #: The labels of a folder, video or bag: a folder, or one JSON file.
    labels: str | None = None
    label_format: FormatName = "auto"
    #: CarlaTTA's sequence, and the weather of the simulator and the built-in drive.
    sequence: str | None = None
    #: The folder that holds CarlaTTA, or the `data_root` of every `dataset`.
    root: str | None = None
    #: mmseg data set configs, one for each domain.
    dataset: list[dict[str, Any]] | None = None
    #: The length of a live or built-in drive.
    frames: int | None = None
    #: The image topic of a bag that has several, or a list of them: one for each camera.
    topic: str | list[str] | None = None
    #: As in mmseg, for labels that hold ids. By default the model's config decides.
    reduce_zero_label: bool | None = None
    ignore_index: int | None = None
    #: The 16-bit values that become 0 and 255. By default they are chosen from the drive.
    pixel_range: list[float] | None = None
    #: The model's class, by name or id, for names in JSON labels or a labelmap.txt that it has not.
    label_names: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        require_range(self, 1, math.inf, "frames")
        if isinstance(self.topic, list | tuple) and len(self.topic) < 2:
            object.__setattr__(self, "topic", self.topic[0] if self.topic else None)
        limits = self.pixel_range
        if limits is not None and not (len(limits) == 2 and 0 <= limits[0] < limits[1] <= 65535):
            raise UserError(f"The setting data.pixel_range must be LOW,HIGH, rising within 0 to 65535, not {limits}.")
        for name in ("input", "labels", "root", "topic"):
            # An unset shell variable would otherwise mean the current folder.
            if getattr(self, name) == "":
                raise UserError(f"The setting data.{name} is empty.")

    @property
    def topics(self) -> list[str]:
        return [self.topic] if isinstance(self.topic, str) else list(self.topic or ())


class _Unscored(Stream):
    """The simulator's frames for a model whose classes are not those of its labels."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self.length, self.rate = stream, stream.length, stream.rate
        self.notice = f"{stream.notice} The model lacks CarlaTTA's {len(CLASSES)} classes, so it is not scored.".strip()

    def read(self, start: int = 0) -> Generator[Sample | Unreadable, None, None]:
        with contextlib.closing(self._stream.read(start)) as items:
            for item in items:
                yield replace(item, label=None) if isinstance(item, Sample) else item

    def describe(self) -> dict[str, Any]:
        return self._stream.describe()

    def fingerprint(self) -> str:
        return self._stream.fingerprint()


def uses_builtin(settings: DriveSettings) -> bool:
    """Whether the built-in drive stands in for a CarlaTTA sequence that is not in its default place."""
    if settings.input is not None or settings.dataset or settings.root is not None or settings.sequence is None:
        return False
    return not carlatta.find_drives(carlatta.DEFAULT_ROOT, settings.sequence)


def open_drive(
    settings: DriveSettings,
    classes: Sequence[str],
    palette: Sequence[Sequence[int]],
    rules: LabelRules | None = None,
    previews: bool = False,
) -> Stream:
    """`classes`, `palette` and `rules` are the model's. With `previews`, it reads image files itself.

    Raises `UserError` for whatever is known to be wrong up front.
    """
    given = {
        key: value for key in ("reduce_zero_label", "ignore_index") if (value := getattr(settings, key)) is not None
    }
    rules = replace(rules or LabelRules(), format=settings.label_format, **given)
    if settings.input is not None:
        return _open_input(settings, classes, palette, rules, previews)
    if settings.labels is not None:
        raise UserError(f"--labels {settings.labels} needs --input: the folder or video that they belong to.")
    if settings.topic is not None:
        raise UserError(f"--topic {settings.topics[0]} needs --input: the ROS bag or MCAP file that has it.")
    if settings.pixel_range is not None or settings.label_names is not None:
        raise UserError("data.pixel_range and data.label_names go with --input.")
    if settings.dataset:
        from gold_seg.streams.drives.mmseg_dataset import DatasetStream

        own = {key: given[key] for key in given.keys() & {"reduce_zero_label"}}
        return DatasetStream([each | own for each in settings.dataset], settings.root, palette, rules, previews)
    if settings.sequence is None:
        raise UserError("There are no frames to run on. Give --input, or a config with data.sequence or data.dataset.")
    if uses_builtin(settings):
        return _open_builtin(settings.sequence, settings.frames, classes)
    root = carlatta.DEFAULT_ROOT if settings.root is None else Path(settings.root).expanduser()
    return carlatta.open_carlatta(root, settings.sequence, palette, settings.label_format)


def _open_input(
    settings: DriveSettings, classes: Sequence[str], palette: Sequence[Sequence[int]], rules: LabelRules, previews: bool
) -> Stream:
    name = str(settings.input)
    path = Path(name).expanduser()
    simulator, camera = name.lower().startswith("carla://"), name.isdecimal() and not path.exists()
    if settings.labels is not None and (simulator or camera):
        raise UserError(f"--labels goes with a folder or a video, and --input {name} is a live source.")
    if not (simulator or camera or path.exists()):
        raise UserError(
            f"The input {name} does not exist. Give a folder, a video, a bag, a camera index or carla://HOST:PORT."
        )
    labels = None
    if settings.labels is not None:
        labels = LabelSource(
            Path(settings.labels).expanduser(), ClassNames(classes, settings.label_names), palette, rules
        )
    pixel_range = (settings.pixel_range[0], settings.pixel_range[1]) if settings.pixel_range else None
    if path.exists() and is_bag(path):
        return BagStream(path, settings.topics, labels, pixel_range)
    if settings.topic is not None:
        raise UserError(f"--topic goes with a ROS bag or an MCAP file, and --input {name} is neither.")
    if not simulator and not camera and (path.is_dir() or is_image_name(path.name)):
        return open_folder(path, labels, previews, pixel_range)
    if pixel_range:
        raise UserError(f"data.pixel_range goes with 16-bit images or a bag, and --input {name} is neither.")
    if simulator:
        from gold_seg.streams.simulator.live import LiveCarla

        stream = LiveCarla(name, settings.sequence, settings.frames)
        return stream if len(palette) == len(CLASSES) else _Unscored(stream)
    if camera:
        from gold_seg.streams.drives.camera import CameraStream

        return CameraStream(int(name), settings.frames)
    if not path.is_file():
        raise UserError(f"The input {name} is a device or a pipe. For a camera, give its index, such as --input 0.")
    from gold_seg.streams.drives.video import VideoStream

    return VideoStream(path, labels)


def _open_builtin(sequence: str, frames: int | None, classes: Sequence[str]) -> Stream:
    from gold_seg.streams.builtin.drive import FRAMES, SEQUENCES, BuiltInDrive

    absent = (
        f"CarlaTTA's {sequence} is not in {carlatta.DEFAULT_ROOT}. "
        f"`{carlatta.download_command(sequence)}` gets it, and --data-root points to a copy elsewhere."
    )
    weather = "clear" if "source" in sequence else sequence.removesuffix("-slow")
    if weather not in SEQUENCES:
        raise UserError(absent)
    if len(classes) != len(CLASSES):
        raise UserError(f"{absent} The built-in drive has {len(CLASSES)} classes, and the model {len(classes)}.")
    stream = BuiltInDrive(weather, frames or FRAMES)
    stream.notice = f"{absent} This run uses the built-in drive instead, so its figures are not CarlaTTA's."
    return stream
