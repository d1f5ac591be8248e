"""Cells through `gold-seg grid`, and their scores from the predictions that they keep."""

import hashlib
import json
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from gold_seg.errors import UserError
from gold_seg.runs.metrics import MeanIoU
from gold_seg.runs.work_dir import read_results
from gold_seg.storage import load_tree, replacing
from gold_seg.streams.base import Sample
from suite.figures import Cell, Measurement
from suite.files import link, lock
from suite.frames import FOLDS, Frame
from suite.plan import LESSONS, MODELS, column_of
from suite.work import Work, folders, gold_seg


class Stream(NamedTuple):
    """One run of a cell, under a name that tells it from the model's others. A taught cell has two."""

    name: str
    frames: dict[str, Frame]
    calibration: Path | None


def streams_of(work: Work, cell: Cell) -> list[Stream]:
    row, needs = MODELS[cell.model].row(cell.row), column_of(cell.column).needs
    name, frames = f"{row.name}/{cell.seed}", work.frames(row, cell.seed)
    if needs not in LESSONS:
        return [Stream(name, frames, work.calibration(cell.model) if needs else None)]
    streams = []
    for fold in FOLDS:
        unseen = {stem: frame for stem, frame in frames.items() if frame.fold != fold or row.shift == "clean"}
        streams.append(Stream(f"{name}_after_{fold}", unseen, work.lesson(cell.model, needs, fold)))
    return streams


def measure(
    work: Work, cells: Sequence[Cell], grid_options: Sequence[str], again: bool
) -> Iterator[tuple[Cell, Measurement]]:
    """The cells share a model, a seed and what their columns need, and are all of their rows × all of their columns.

    Those that fail are left out, and the grid has said why.
    """
    # Without adaptation the order doesn't matter, so one pass serves every seed.
    runs = {cell: cell._replace(seed=0) if cell.column == "source" else cell for cell in cells}
    if again:
        _forget(work, [cell for cell in cells if runs[cell] == cell])
    finished = _run_grid(work, list(runs.values()), grid_options)
    for cell, run in runs.items():
        streams = streams_of(work, run)
        places = [finished.get((stream.name, cell.column)) for stream in streams]
        if all(places):
            yield cell, _collect(work, cell, streams, places)


def _forget(work: Work, cells: Sequence[Cell]) -> None:
    for cell in cells:
        for run in _runs_folder(work, cell).glob("*"):
            shutil.rmtree(run.readlink(), ignore_errors=True)


def _runs_folder(work: Work, cell: Cell) -> Path:
    return work.folder.joinpath("runs", *map(str, cell))


def _run_grid(work: Work, cells: Sequence[Cell], options: Sequence[str]) -> dict[tuple[str, str], Path]:
    """The folders of the finished runs, by stream and column."""
    model, streams = cells[0].model, {}
    for stream in (stream for cell in cells for stream in streams_of(work, cell)):
        frames = work.linked(model, stream.name, stream.frames)
        streams[stream.name] = {"data.input": str(frames / "images"), "data.labels": str(frames / "labels")}
        streams[stream.name] |= work.model(model) | {"calibration": stream.calibration and str(stream.calibration)}
    columns = {cell.column: column_of(cell.column) for cell in cells}
    config = {
        "streams": streams,
        "methods": sorted({column.method for column in columns.values()}),
        "settings": {name: column.options() for name, column in columns.items()},
        "seeds": [cells[0].seed],
        "options": {"save_predictions": True, "gallery": False, "device": work.options.device},
    }
    text = json.dumps(config, indent=1)
    # A grid has its folder to itself, but all of them keep their cells in one place.
    folder = work.folder / "grids" / f"{model}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    with lock(folder):
        with replacing(folder / "config.json") as file:
            file.write_text(text)
        (work.folder / "cells").mkdir(exist_ok=True)
        if not (folder / "cells").is_symlink():
            (folder / "cells").symlink_to("../../cells")
        if gold_seg("grid", folder / "config.json", "--work-dir", folder, "--no-plots", *options) > 1:
            raise UserError(f"The grid {folder / 'config.json'} could not be run.")
        outcomes = json.loads((folder / "grid.json").read_text())["cells"]
    return {(each["stream"], each["setting"]): work.folder / each["folder"] for each in outcomes if not each["failure"]}


def _collect(work: Work, cell: Cell, streams: Sequence[Stream], places: Sequence[Any]) -> Measurement:
    """Pool the counts of the cell's runs, and link their predictions to where `folders` says."""
    results = [read_results(place) for place in places]
    metric, predictions = MeanIoU(results[0]["classes"]), {}
    for stream, place in zip(streams, places, strict=True):
        for stem, frame in stream.frames.items():
            file = place / "predictions" / f"{stem}.png"
            label, ids = np.asarray(Image.open(frame.label)), np.asarray(Image.open(file))
            metric.process([Sample(stem, ids, label)], [ids])
            predictions.setdefault(frame if cell.column == "source" else stem, file)
    frames = work.frames(MODELS[cell.model].row(cell.row), cell.seed)
    work.linked(cell.model, f"{cell.row}/{cell.seed}", frames)
    by_stem = {f"{stem}.png": predictions.get(stem) or predictions[frame] for stem, frame in frames.items()}
    link(folders(*cell, work.folder).predictions, by_stem)
    link(_runs_folder(work, cell), dict(zip(FOLDS, places, strict=False)))
    inputs = {
        "weights": results[0]["model"]["weights_sha256"][:8],
        "frames": [each["data"]["fingerprint"][:8] for each in results],
        "calibrations": [_describe(stream.calibration) for stream in streams if stream.calibration],
    }
    versions = results[0]["versions"] | {key: results[0][key] for key in ("device", "threads")}
    return Measurement(round(metric.running(), 2), results[0]["settings"]["method"], inputs, versions)


def _describe(calibration: Path) -> dict[str, Any]:
    """Its digest, and the plain notes that it carries, such as its number of steps."""
    content = load_tree(calibration, "calibration")
    groups = [("", content), *((f"{key}.", each) for key, each in content.items() if isinstance(each, dict))]
    notes = {
        prefix + key: value
        for prefix, group in groups
        for key, value in group.items()
        if isinstance(value, int | float)
    }
    return {"sha256": hashlib.sha256(calibration.read_bytes()).hexdigest()[:8], **notes}
