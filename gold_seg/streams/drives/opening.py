"""From a config's `data` to the stream of frames that it names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from gold_seg.carla_classes import CLASSES, PALETTE
from gold_seg.errors import UserError
from gold_seg.settings import Count
from gold_seg.streams.base import IGNORE, Sample, Stream
from gold_seg.streams.combined import Item, Wrapper
from gold_seg.streams.custom import CustomStream, is_custom
from gold_seg.streams.drives import carlatta
from gold_seg.streams.drives.finding import find
from gold_seg.streams.drives.pile import Input, Pile
from gold_seg.streams.labels.names import ClassNames
from gold_seg.streams.labels.rules import FormatName, LabelRules
from gold_seg.streams.labels.source import LabelSource


@dataclass(frozen=True)
class DriveSettings:
    """`input` wins over `dataset`, and that over `sequence`."""

    #: A folder, a video, a ROS bag, a camera index, carla://HOST:PORT or FILE.py:FUNCTION, or a list of them.
    input: str | int | list[str | int] | None = None
    #: A folder or one JSON file, for all inputs, or a list with one for each.
    labels: str | list[str] | None = None
    #: Whether frames without a label are allowed beside those that have one.
    partial_labels: bool = False
    label_format: FormatName = "auto"
    #: CarlaTTA's sequence, and the weather of the simulator and the built-in drive.
    sequence: str | None = None
    #: The folder that holds CarlaTTA, or the `data_root` of every `dataset`.
    root: str | None = None
    #: mmseg data set configs, one for each domain.
    dataset: list[dict[str, Any]] | None = None
    #: The length of a live or built-in drive.
    frames: Count | None = None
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
        for name in ("input", "labels", "topic"):
            if isinstance(value := getattr(self, name), list | tuple) and len(value) < 2:
                object.__setattr__(self, name, value[0] if value else None)
        if self.inputs and len(self.label_paths) not in (0, 1, len(self.inputs)):
            raise UserError(
                f"--labels names {len(self.label_paths)} places, and --input {len(self.inputs)}. Give one for all "
                "inputs, or one for each."
            )
        limits = self.pixel_range
        if limits is not None and not (len(limits) == 2 and 0 <= limits[0] < limits[1] <= 65535):
            raise UserError(f"The setting data.pixel_range must be LOW,HIGH, rising within 0 to 65535, not {limits}.")
        for name in ("input", "labels", "root", "topic"):
            # An unset shell variable would otherwise mean the current folder.
            if "" in _listed(getattr(self, name)):
                raise UserError(f"The setting data.{name} is empty.")

    @property
    def topics(self) -> list[str]:
        return _listed(self.topic)

    @property
    def inputs(self) -> list[str]:
        return _listed(self.input)

    @property
    def label_paths(self) -> list[str]:
        return _listed(self.labels)


def _listed(value: object) -> list[str]:
    return [str(each) for each in (value if isinstance(value, list | tuple) else [value]) if each is not None]


class _Unscored(Wrapper):
    """The simulator's frames for a model whose classes are not those of its labels."""

    def __init__(self, stream: Stream) -> None:
        super().__init__(stream)
        self.labelled = False
        self.notice = f"{stream.notice} The model lacks CarlaTTA's {len(CLASSES)} classes, so it is not scored.".strip()

    def changed(self, item: Item) -> Item:
        return replace(item, label=None) if isinstance(item, Sample) else item  # type: ignore[return-value]


class _InUsersClasses(Wrapper):
    """A stream that makes its own labels, whose ids a class map lists."""

    def __init__(self, stream: Stream, user_ids: Mapping[int, int]) -> None:
        super().__init__(stream)
        self.seekable = stream.seekable
        self._table = np.array([user_ids.get(number, IGNORE) for number in range(IGNORE + 1)], np.uint8)

    def changed(self, item: Item) -> Item:
        if isinstance(item, Sample) and item.label is not None:
            return replace(item, label=self._table[item.label])  # type: ignore[return-value]
        return item


def _mapped(stream: Stream, rules: LabelRules) -> Stream:
    return _InUsersClasses(stream, rules.user_ids) if rules.user_ids else stream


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
    most: int | None = None,
) -> Stream:
    """`classes`, `palette` and `rules` are the model's. With `previews`, it reads image files itself.

    Of each input it takes the first `most` frames. Raises `UserError` for whatever is known to be wrong up front.
    """
    given = {
        key: value for key in ("reduce_zero_label", "ignore_index") if (value := getattr(settings, key)) is not None
    }
    rules = replace(rules or LabelRules(), format=settings.label_format, **given)
    _check_flags(settings)
    if settings.input is not None:
        return _open_inputs(settings, classes, palette, rules, previews, most)
    if settings.dataset:
        from gold_seg.streams.drives.mmseg_dataset import DatasetStream

        own = {key: given[key] for key in given.keys() & {"reduce_zero_label"}}
        return DatasetStream([each | own for each in settings.dataset], settings.root, palette, rules, previews)
    assert settings.sequence is not None
    if rules.user_ids:
        classes, palette = CLASSES, PALETTE
    if uses_builtin(settings):
        return _mapped(_open_builtin(settings.sequence, settings.frames, classes), rules)
    root = carlatta.DEFAULT_ROOT if settings.root is None else Path(settings.root).expanduser()
    return _mapped(carlatta.open_carlatta(root, settings.sequence, palette, settings.label_format), rules)


def check_inputs(settings: DriveSettings) -> None:
    """Raise what `open_drive` would for any model, as far as that is quick. It opens no camera and runs no code."""
    _check_flags(settings)
    labels = [Path(each).expanduser() for each in settings.label_paths]
    inputs = [Input(*pair) for pair in zip(settings.inputs, cycle(labels or [None]))]
    recorded = [each for each in inputs if not is_custom(each.location) and each.path.exists()]
    for each in recorded:
        if each.labels and not each.labels.exists():
            kind = "file" if each.labels.suffix.lower() == ".json" else "folder"
            raise UserError(f"The label {kind} {each.labels} does not exist.")
        each.contents = find(each.path, each.labels)
    if recorded and recorded == inputs and (settings.topics or any(each.contents.bags for each in recorded)):
        Pile(recorded, {}, settings.topics, None, False)


def _check_flags(settings: DriveSettings) -> None:
    for location in settings.inputs:
        live = location.lower().startswith("carla://") or location.isdecimal()
        if not live and not is_custom(location) and not Path(location).expanduser().exists():
            raise UserError(
                f"The input {location} does not exist. Give a folder, a video, a bag, a camera index or "
                "carla://HOST:PORT."
            )
    if settings.input is not None:
        return
    if settings.labels is not None:
        raise UserError(f"--labels {settings.label_paths[0]} needs --input: the folder or video that they belong to.")
    if settings.topic is not None:
        raise UserError(f"--topic {settings.topics[0]} needs --input: the ROS bag or MCAP file that has it.")
    if settings.pixel_range is not None or settings.label_names is not None:
        raise UserError("data.pixel_range and data.label_names go with --input.")
    if not settings.dataset and settings.sequence is None:
        raise UserError("There are no frames to run on. Give --input, or a config with data.sequence or data.dataset.")


def _open_inputs(
    settings: DriveSettings,
    classes: Sequence[str],
    palette: Sequence[Sequence[int]],
    rules: LabelRules,
    previews: bool,
    most: int | None,
) -> Stream:
    inputs, label_paths = [], [Path(each).expanduser() for each in settings.label_paths]
    for location, labels in zip(settings.inputs, cycle(label_paths or [None])):
        stream = _open_unrecorded(settings, location, PALETTE if rules.user_ids else palette)
        inputs.append(Input(location, labels, stream and _mapped(stream, rules)))
    names = ClassNames(classes, settings.label_names) if label_paths else None
    sources = {path: LabelSource(path, names, palette, rules, settings.partial_labels) for path in label_paths if names}
    pixel_range = (settings.pixel_range[0], settings.pixel_range[1]) if settings.pixel_range else None
    stream = Pile(inputs, sources, settings.topics, pixel_range, previews).stream(most)
    if settings.label_names and names and not names.used and rules.names_must_apply:
        raise UserError(
            f"data.label_names is for labels that hold names, and those in {label_paths[0]} hold ids or colours. To "
            "give those to the model's classes, use --class-map, a CSV of id,name,model."
        )
    return stream


def _open_unrecorded(settings: DriveSettings, location: str, palette: Sequence[Sequence[int]]) -> Stream | None:
    """None for an input that is a file or a folder."""
    if is_custom(location):
        return CustomStream(replace(settings, input=location, labels=settings.label_paths[:1] or None), True)
    if Path(location).expanduser().exists():
        return None
    if settings.labels is not None:
        raise UserError(f"--labels goes with a folder or a video, and --input {location} is a live source.")
    if settings.topic is not None and len(settings.inputs) == 1:
        raise UserError(f"--topic goes with a ROS bag or an MCAP file, and --input {location} is neither.")
    if location.isdecimal():
        from gold_seg.streams.drives.camera import CameraStream

        return CameraStream(int(location), settings.frames)
    from gold_seg.streams.simulator.live import LiveCarla

    stream = LiveCarla(location, settings.sequence, settings.frames)
    return stream if len(palette) == len(CLASSES) else _Unscored(stream)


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
        raise UserError(
            f"{absent} The built-in drive has {len(CLASSES)} classes, and the model {len(classes)}. --class-map can "
            "map them."
        )
    # The source drive is on a street that the shipped model was trained on, and not on the one that is scored.
    stream = BuiltInDrive(weather, frames or FRAMES, 100_000 if "source" in sequence else 0)
    stream.notice = f"{absent} This run uses the built-in drive instead, so its figures are not CarlaTTA's."
    return stream
