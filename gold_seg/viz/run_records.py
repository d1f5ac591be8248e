"""Reads a finished run's folder. The models say what a report needs of its files, and pass over other keys."""

import json
import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import AfterValidator, AliasChoices, AliasPath, BaseModel, Field, ValidationError

from gold_seg.errors import UserError
from gold_seg.settings import Count
from gold_seg.storage import FORMAT

T = TypeVar("T", bound=BaseModel)

MOST_POINTS = 300
MOST_DOMAINS = 60
WORST_FRAMES = 3
LAYERS = ("source", "adapted", "truth", "changes")
#: A figure that is not finite leaves a gap.
Number = Annotated[float | None, AfterValidator(lambda value: value if math.isfinite(value or 0) else None)]
Numbers = Annotated[list[Number], AfterValidator(lambda values: [value or 0 for value in values])]
Metric = Annotated[Number, Field(validation_alias=AliasChoices("miou", "error"))]
#: Checked as a model, and then given as the tuple of its fields.
_AS_TUPLE = AfterValidator(lambda model: tuple(dict(model).values()))


@dataclass
class Stretch:
    """Consecutive steps of a run, with their figures averaged by frame."""

    first: int
    last: int
    sums: dict[str, Any] = field(default_factory=lambda: defaultdict(float))
    counts: dict[str, int] = field(default_factory=lambda: defaultdict(int))

    def add(self, key: str, value: float | np.ndarray | None, count: int) -> None:
        if value is not None:
            self.sums[key] = self.sums[key] + value * count
            self.counts[key] += count

    def replace(self, key: str, value: float | np.ndarray | None) -> None:
        """For a figure that is already about the run so far."""
        if value is not None:
            self.sums[key], self.counts[key] = value, 1

    def mean(self, key: str) -> Any:
        return self.sums[key] / self.counts[key] if key in self.counts else None


@dataclass
class Timeline:
    """frames.jsonl in at most `MOST_POINTS` stretches. The source model's keys start with `source_`."""

    stretches: list[Stretch] = field(default_factory=list)
    #: Where each domain starts. Empty where they change too often to be drawn.
    domains: list[tuple[int, str]] = field(default_factory=list)
    event_count: int = 0
    #: With several cameras, the same stretches with one camera's steps alone.
    cameras: dict[str, list[Stretch]] = field(default_factory=dict)

    def overall(self, key: str) -> Any:
        having = [stretch for stretch in self.stretches if key in stretch.counts]
        return sum(each.sums[key] for each in having) / sum(each.counts[key] for each in having) if having else None


class _Camera(BaseModel):
    frames: Number = None
    total: Metric = None
    gate_open_share: Number = None


class Score(BaseModel):
    """mIoU or error in percent, None with no labels."""

    total: Metric = None
    seconds_per_frame: Number = None
    iou: dict[str, Number] = {}
    domains: dict[str, Number] = Field(default={}, validation_alias=AliasChoices("mious", "errors"))
    rounds: list[Number] = []
    cameras: dict[str, Annotated[_Camera, _AS_TUPLE]] = {}

    @property
    def parts(self) -> dict[str, dict[str, float | None]]:
        rounds = {str(number): value for number, value in enumerate(self.rounds, 1)}
        return {"class": self.iou, "domain": self.domains, "round": rounds}


class _Figures(BaseModel):
    seconds: Number = None
    confidence: Number = None
    score: Metric = None
    running: Number = Field(default=None, validation_alias=AliasChoices("running_miou", "running_error"))


class _Signals(BaseModel):
    shift: Number = None
    share: Number = None
    updated: Number = None
    drift: Number = None
    adapter_norm: Number = None
    spectrum: Numbers = []


SIGNALS = tuple(name for name in _Signals.model_fields if name != "spectrum")


class _Step(_Figures):
    """A line of frames.jsonl."""

    index: int
    count: Count
    camera: str | None = None
    domain: str = ""
    source: _Figures = _Figures()
    signals: _Signals = _Signals()
    class_shares: Numbers = []
    events: list[Any] = []


class Still(BaseModel):
    """A frame of the gallery, with its JSON file at `path`."""

    path: Path
    index: int
    name: str
    layers: list[str]
    shares: dict[str, Number]
    camera: str = ""

    @property
    def files(self) -> dict[str, Path]:
        layers = {layer: self.path.with_suffix(f".{layer}.png") for layer in LAYERS if layer in self.layers}
        return {"frame": self.path.with_suffix(".jpg")} | layers


class _Agreement(BaseModel):
    """The source's and the method's, with the mentor."""

    source: Number
    adapted: Number


class _AuditedFrame(_Agreement):
    index: int
    name: str


class Audit(BaseModel):
    """Of a run that an earlier release audited. `worst` has (name, agreement, picture)."""

    summary: str
    verdict: str
    blind: bool = False
    by_class: dict[str, _Agreement] = Field(alias="classes")
    by_frame: list[_AuditedFrame] = Field(alias="frames")
    pictures: Path = Path()

    @property
    def classes(self) -> dict[str, tuple[float | None, float | None]]:
        ranked = sorted(self.by_class.items(), key=lambda each: (each[1].adapted or 0) - (each[1].source or 0))
        return {name: (each.source, each.adapted) for name, each in ranked}

    @property
    def frames(self) -> dict[int, tuple[float | None, float | None]]:
        return {each.index: (each.source, each.adapted) for each in self.by_frame}

    @property
    def worst(self) -> list[tuple[str, float, Path]]:
        shown = ((each.name, each.adapted or 0.0, self.pictures / f"{each.index:09d}.jpg") for each in self.by_frame)
        return sorted((each for each in shown if each[2].is_file()), key=lambda each: each[1])[:WORST_FRAMES]


class _Event(BaseModel):
    index: int
    name: str
    event: str


class _Skipped(BaseModel):
    name: str
    reason: str


class Run(BaseModel):
    """results.json, which keeps only the first `events` and `skipped`, and what lies beside it."""

    folder: Path
    task: Literal["segmentation", "classification"]
    method: str
    frames: int
    data: dict[str, Any]
    kind: str = Field(validation_alias=AliasPath("data", "kind"))
    model: dict[str, Any] = {}
    classes: list[str] = []
    colours: list[list[Annotated[int, Field(ge=0, le=255)]]] | None = Field(default=None, alias="palette")
    score: Score
    source: Score | None = None
    source_data: str | None = None
    cost: Number = None
    trainable_share: Number = None
    events: list[Annotated[_Event, _AS_TUPLE]] = []
    skipped: list[Annotated[_Skipped, _AS_TUPLE]] = []
    skipped_frames: int = 0
    audit: Audit | None = None
    setup: dict[str, Any]
    timeline: Timeline = Timeline()
    gallery: list[Still] = []

    @property
    def palette(self) -> list[str]:
        return [f"#{bytes(colour).hex()}" for colour in self.colours or []]


def read_run(folder: Path) -> Run:
    if folder.name == "results.json" and folder.is_file():
        folder = folder.parent
    path = folder / "results.json"
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder. Name a run's folder: the --work-dir that holds its results.json.")
    if not path.exists():
        if (folder / "frames.jsonl").exists():
            raise UserError(f"The run in {folder} has not finished: it has no results.json. Finish it with --resume.")
        inner = sorted(found.parent for found in folder.glob("*/results.json"))
        hint = f" Runs are inside it, such as {inner[0]}." if inner else ""
        raise UserError(f"{folder} holds no finished run: it has no results.json.{hint}")
    results = _record(path.read_bytes(), path)
    setup = {key: results[key] for key in ("data", "model", "settings", "seed", "versions") if key in results}
    run = _checked(Run, results | {"folder": folder, "score": results, "setup": setup}, path)
    run.timeline = _timeline(folder / "frames.jsonl", run.frames)
    run.gallery = [_still(file) for file in sorted((folder / "gallery").rglob("[0-9]*.json"))]
    if run.audit:
        run.audit.pictures = folder / "audit"
    return run


def _timeline(path: Path, frames: int) -> Timeline:
    if not path.is_file():
        raise UserError(f"{path} is missing, and the report needs its figures.")
    timeline, seen, classes = Timeline(), 0, 0
    with path.open("rb") as file:
        steps_each = math.ceil(sum(1 for line in file if line.strip()) / MOST_POINTS)
        file.seek(0)
        lines = ((f"Line {number} of {path}", line) for number, line in enumerate(file, 1) if line.strip())
        for position, (place, line) in enumerate(lines):
            step = _checked(_Step, _record(line, place), place)
            if position % steps_each == 0:
                timeline.stretches.append(Stretch(step.index, step.index))
            stretch = timeline.stretches[-1]
            stretch.last = step.index + step.count - 1
            _add_step(stretch, step)
            if step.camera:
                own = timeline.cameras.setdefault(step.camera, [])
                if not own or own[-1].first != stretch.first:
                    own.append(Stretch(stretch.first, step.index))
                own[-1].last = step.index
                _add_step(own[-1], step)
            if step.class_shares:
                if len(step.class_shares) != (classes := classes or len(step.class_shares)):
                    raise UserError(f"{place} is damaged: it has shares for another number of classes.")
                stretch.add("class_shares", np.array(step.class_shares, float), step.count)
            if len(timeline.domains) <= MOST_DOMAINS and (not position or timeline.domains[-1][1] != step.domain):
                timeline.domains.append((step.index, step.domain))
            timeline.event_count += len(step.events)
            seen += step.count
    if seen != frames:
        raise UserError(f"{path} is damaged: it has figures for {seen} frames, and the run had {frames}.")
    if len(timeline.domains) > MOST_DOMAINS:
        timeline.domains.clear()
    return timeline


def _add_step(stretch: Stretch, step: _Step) -> None:
    for prefix, figures in ("", step), ("source_", step.source):
        stretch.add(f"{prefix}seconds", figures.seconds and figures.seconds / step.count, step.count)
        stretch.add(f"{prefix}confidence", figures.confidence, step.count)
        stretch.add(f"{prefix}score", figures.score, step.count)
        stretch.replace(f"{prefix}running", figures.running)
    for name in SIGNALS:
        stretch.add(name, getattr(step.signals, name), step.count)
    if step.signals.spectrum:
        stretch.replace("spectrum", np.array(step.signals.spectrum, float))
    if step.events:
        stretch.replace("events", 1)


def _still(path: Path) -> Still:
    still = _checked(Still, _record(path.read_bytes(), path) | {"path": path}, path)
    for file in still.files.values():
        if not file.is_file():
            raise UserError(f"{file} is missing. Delete {path.name} beside it to report without that frame.")
    return still


class _Stored(BaseModel):
    format: int


def _record(text: bytes, place: object) -> dict[str, Any]:
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{place} is damaged: it is not JSON ({getattr(error, 'msg', error)}).") from None
    if (version := _checked(_Stored, record, place).format) > FORMAT:
        raise UserError(f"{place} has format {version}, and this gold-seg reads {FORMAT}. Upgrade gold-seg.")
    return record


def _checked(kind: type[T], record: Any, place: object) -> T:
    try:
        return kind.model_validate(record)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"]))
        cause = f"it has no '{key}'" if fault["type"] == "missing" else f"{key or 'it'} is {fault['input']!r:.40}"
        raise UserError(f"{place} is damaged, or not gold-seg's: {cause} ({fault['msg']}).") from None
