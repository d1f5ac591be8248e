"""What every command starts from: a model, and frames that are read to suit it."""

import dataclasses
import logging
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from gold_seg.core.pixels import Pixels
from gold_seg.errors import UserError
from gold_seg.models.devices import resolve_device
from gold_seg.models.predictors import fit
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.models.predictors.segmentation import SegmentationPredictor
from gold_seg.runs.benchmark_model import with_benchmark_model
from gold_seg.runs.config import RunSettings
from gold_seg.runs.metrics import ErrorRate, MeanIoU, Metric
from gold_seg.settings import Count, build_settings
from gold_seg.streams import custom
from gold_seg.streams.base import Stream
from gold_seg.streams.combined import Rounds, chain_parts
from gold_seg.streams.drives import opening as drive
from gold_seg.streams.drives.finding import holds_bag
from gold_seg.streams.image_sets import opening as image_sets
from gold_seg.streams.image_sets.base import ImageSet
from gold_seg.streams.image_sets.user_images import class_order
from gold_seg.streams.labels.rules import LabelRules

logger = logging.getLogger(__name__)
Locations = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
#: The keys of `data` that hold names of folders.
NAMES = ("classes", "order", "labels", "source", "root")


@dataclass
class Extent:
    """The keys of `data` that apply to any stream. `parts` holds named drives to play in a row."""

    rounds: Count = 1
    max_frames: Count | None = None
    parts: dict[str, Any] | None = None


class Inputs:
    """`predictor` is the plain model, and `stream` the frames that the settings name."""

    def __init__(self, settings: RunSettings, module: nn.Module | None = None, pixels: Pixels | None = None) -> None:
        """`module` and `pixels` are as for `load_predictor`. The quickest checks come first."""
        self.extent, self.data, self.parts = _data_settings(settings)
        self.settings = with_benchmark_model(settings, next(iter(self.parts.values()), self.data))
        if module is None and isinstance(self.settings.model, dict) and self.settings.checkpoint is None:
            raise UserError("The model has no weights. Pass --checkpoint.")
        resolve_device(settings.device)
        for data in self.parts.values() or [self.data]:
            (drive if settings.task == "segmentation" else image_sets).check_inputs(data)
        self.predictor = load_predictor(self.settings, self.first_frame, module, pixels)
        self._notices: set[str] = set()
        self._checked_labels: set[tuple[str, ...]] = set()
        self.stream = Rounds(self._announced(self._open_stream()), self.extent.rounds, self.extent.max_frames)
        if settings.task == "segmentation":
            self._check_fit(self.stream, list(self.parts.values()) or [self.data], height=True)

    def open_input(
        self, locations: Locations, labels: Locations | None = None, partial_labels: bool = False, whole: bool = False
    ) -> Stream:
        """Other frames, read with the same settings. `data.max_frames` holds for each input, unless it is `whole`."""
        changes = {"input": locations, "labels": labels, "partial_labels": partial_labels}
        data = build_settings(drive.DriveSettings, dataclasses.asdict(self.data) | changes, "data")
        if data.topics and not any(map(holds_bag, data.inputs)) and any(map(holds_bag, self.data.inputs)):
            data = dataclasses.replace(data, topic=None)
        most = None if whole else self.extent.max_frames
        stream = self._announced(self._open(data, most, data.labels == self.data.labels))
        if stream.length is None:
            raise UserError(f"{data.input} has no known end. Record it first, or pass --max-frames.")
        self._check_fit(stream, [data], height=False)
        return stream

    def new_metric(self) -> Metric:
        if self.settings.task != "segmentation":
            return ErrorRate(self.predictor.classes)
        return MeanIoU(self.predictor.classes, None if self.predictor.class_map else self.data.ignore_index)

    def source_images(self) -> ImageSet | None:
        """A classifier's labelled source images, if the settings name any."""
        if self.settings.task != "classification":
            return None
        return image_sets.open_source(self._with_classes(self.data, self.data.source))

    def first_frame(self) -> np.ndarray:
        """Before the model's classes are known, and so without labels."""
        data = dataclasses.replace(next(iter(self.parts.values()), self.data), labels=None)
        with closing(drive.open_drive(data, [], []).skim(1)) as samples:
            for _, sample in samples:
                return sample.image
        raise UserError("No frame of the input could be read.")

    def _check_fit(self, stream: Stream, parts: list[drive.DriveSettings], height: bool) -> None:
        """On the user's own recordings, while the model is still plain."""
        predictor, locations = self.predictor, [each for data in parts for each in data.inputs]
        recorded = locations and all(Path(each).expanduser().exists() for each in locations)
        if not recorded or not isinstance(predictor, SegmentationPredictor) or predictor.method or not stream.length:
            return
        labels = tuple(each for data in parts for each in data.label_paths)
        if labels and labels not in self._checked_labels and "misfed" not in predictor.description:
            self._checked_labels.add(labels)
            fit.check_labels(predictor, fit.few_frames(stream, stream.labelled_positions()), ", ".join(locations))
        if height and not predictor.has_size and "misfed" not in predictor.description:
            samples = fit.few_frames(stream, range(stream.length))
            if advice := fit.better_height(predictor, samples):
                logger.warning(advice)

    def _open_stream(self) -> Stream:
        if not self.parts:
            return self._open(self.data)
        return chain_parts({name: self._open(part) for name, part in self.parts.items()})

    def _open(self, data: Any, most: int | None = None, own_labels: bool = True) -> Stream:
        if self.settings.task == "classification":
            if custom.is_custom(data.input):
                return custom.CustomStream(data, False)
            return image_sets.open_images(self._with_classes(data, data.input), self.settings.seed)
        predictor = self.predictor
        # Names that are given for the run's labels need not apply to others, such as those of the clean frames.
        rules = LabelRules(**predictor.label_options, names_must_apply=own_labels and not self.parts)
        return drive.open_drive(data, predictor.classes, predictor.palette or [], rules, predictor.reads_files, most)

    def _announced(self, stream: Stream) -> Stream:
        if stream.notice and stream.notice not in self._notices:
            self._notices.add(stream.notice)
            logger.warning(stream.notice)
        return stream

    def _with_classes(self, data: Any, location: str | None) -> Any:
        """Folders of classes are checked against the model's classes, unless `data.classes` names them."""
        if data.classes or location is None:
            return data
        return dataclasses.replace(data, classes=class_order(location, self.predictor.classes))


def _data_settings(settings: RunSettings) -> tuple[Extent, Any, dict[str, Any]]:
    """The extent, the reader's settings, and those of each part."""
    kind = drive.DriveSettings if settings.task == "segmentation" else image_sets.ImageSetSettings
    if settings.task == "classification" and isinstance(settings.data.get("input"), list):
        raise UserError("A classifier's run takes one --input. To play several in a row, name them in data.parts.")
    extent, data = _split(settings.data, kind)
    shared = dataclasses.asdict(data)
    parts = {name: build_settings(kind, shared | part, "data") for name, part in (extent.parts or {}).items()}
    return extent, data, parts


def _as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_text(item) for item in value]
    return str(value) if isinstance(value, int | float) else value


def _split(data: dict[str, Any], kind: type) -> tuple[Extent, Any]:
    # --cfg-options reads a name such as 7 as a number.
    data = data | {key: _as_text(data[key]) for key in NAMES if data.get(key) is not None}
    general = [each.name for each in dataclasses.fields(Extent)]
    extent = build_settings(Extent, {key: data[key] for key in general if key in data}, "data")
    return extent, build_settings(kind, {key: data[key] for key in data if key not in general}, "data", general)
