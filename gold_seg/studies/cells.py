"""One cell: the key that its content gives it, and its run."""

import ast
import dataclasses
import hashlib
import importlib.util
import inspect
import json
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from gold_seg.errors import UserError
from gold_seg.methods.registry import method_classes
from gold_seg.runs import work_dir
from gold_seg.runs.config import RunSettings
from gold_seg.runs.experiment import Experiment
from gold_seg.runs.loop import Run
from gold_seg.streams.fingerprints import fingerprint_files
from gold_seg.studies.alignment import AlignmentRun
from gold_seg.studies.efficiency import EfficiencyRun
from gold_seg.studies.plan import Cell

RUNS: dict[str | None, type[Run]] = {None: Run, "alignment": AlignmentRun, "efficiency": EfficiencyRun}
#: The entries of a run's identity that only opening its files can tell.
CONTENT = ("model", "preprocessing", "data", "weights", "input", "labels", "source images", "prototypes", "calibration")
#: The settings that count as they are written.
LITERAL = (
    "task",
    "batch_size",
    "reset_per_domain",
    "seed",
    "compare_source",
    "save_predictions",
    "side_by_side",
    "video",
)


def inputs_of(cell: Cell) -> RunSettings:
    """Settings that open the cell's model and data. Most cells share them, so a grid opens each once."""
    data = cell.run.data
    seed = cell.run.seed if data.get("mixed") or data.get("class_order") == "dirichlet" else 0
    return dataclasses.replace(cell.run, method={"name": "source"}, batch_size=1, seed=seed)


def digest_inputs(settings: RunSettings) -> str:
    return _content(Experiment(settings))


def folder_name(cell: Cell, inputs: str) -> str:
    """The same for the same weights, data, method and settings, whatever they are called in the grid."""
    name = cell.method if cell.method.endswith(".py") else cell.method.lower()
    literal = {key: getattr(cell.run, key) for key in LITERAL}
    device = cell.run.device if cell.probe == "efficiency" else None
    key = _digest([inputs, _code(name), cell.method_values, literal, cell.probe, device])
    return f"{Path(name).stem}-{key[:16]}"


def run_cell(cell: Cell, inputs: str, folder: Path) -> None:
    """Leaves an ordinary run's folder, less the saved state, which can be several times the model's size."""
    with work_dir.claimed(folder, resume=True, overwrite=False):
        if (folder / work_dir.RESULTS).exists():
            return  # by another grid with the same cells, since this one looked
        experiment = Experiment(dataclasses.replace(cell.run, work_dir=str(folder)))
        if _content(experiment) != inputs:
            raise UserError("Its model or data is not what the grid began with: it changed, or differs between nodes.")
        identity = experiment.identity()
        # A probe's measurements are not part of the saved state.
        state = None if cell.probe else work_dir.saved_state(folder, identity)
        RUNS[cell.probe](experiment, identity, folder, state).to_the_end()
        (folder / work_dir.STATE).unlink()


def run_cell_apart(cell: Cell, inputs: str) -> dict[str, bytes]:
    """For a worker that shares no disk with the driver: the files of the run's folder, by relative path."""
    with tempfile.TemporaryDirectory(prefix="gold-seg-") as temporary:
        folder = Path(temporary)
        run_cell(cell, inputs, folder)
        files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def _content(experiment: Experiment) -> str:
    identity, settings = experiment.identity(), experiment.settings
    model_file = settings.model.rpartition(":")[0] if isinstance(settings.model, str) else ""
    # An image set's fingerprint samples its images. An archive ends with checksums of all of them.
    named = (str(settings.data.get(key)) for key in ("input", "source"))
    archives = fingerprint_files(Path(name).expanduser() for name in named if name.lower().endswith(".npz"))
    return _digest([[identity[key] for key in CONTENT], archives, model_file.endswith(".py") and _code(model_file)])


def _code(method: str) -> str:
    """Of the method's file, or of all the files of a shipped method that has a folder."""
    if method.endswith(".py"):
        return _without_layout(Path(method).expanduser().read_bytes())
    file = Path(inspect.getfile(method_classes()[method]))
    files = [file] if file.parent.name == "methods" else sorted(file.parent.rglob("*.py"))
    return "".join(_without_layout(each.read_bytes()) for each in files)


@cache
def _without_layout(source: bytes) -> str:
    """So that a comment or a line break costs no rerun."""
    return ast.unparse(ast.parse(importlib.util.decode_source(source)))


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()
