"""One cell: the key that its content gives it, and its run."""

import dataclasses
import hashlib
import json
import tempfile
from pathlib import Path
from typing import Any

from gold_seg.errors import UserError
from gold_seg.methods.registry import find_method
from gold_seg.runs import work_dir
from gold_seg.runs.config import RunSettings
from gold_seg.runs.experiment import Experiment
from gold_seg.runs.loop import Run
from gold_seg.storage import write_json
from gold_seg.streams.fingerprints import fingerprint_files
from gold_seg.studies.alignment import AlignmentRun
from gold_seg.studies.code import method_digest, revision, without_layout
from gold_seg.studies.efficiency import EfficiencyRun
from gold_seg.studies.plan import Cell

RUNS: dict[str | None, type[Run]] = {None: Run, "alignment": AlignmentRun, "efficiency": EfficiencyRun}
#: The entries of a run's identity that only opening its files can tell.
CONTENT = (
    "model",
    "preprocessing",
    "data",
    "weights",
    "input",
    "labels",
    "source images",
    "prototypes",
    "calibration",
    "clean",
)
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
    "gallery",
    "amp",
)
MEASURED = "measured.json"


def inputs_of(cell: Cell) -> RunSettings:
    """Settings that open the cell's model and data. Most cells share them, so a grid opens each once."""
    data = cell.run.data
    seed = cell.run.seed if data.get("mixed") or data.get("class_order") == "dirichlet" else 0
    return dataclasses.replace(cell.run, method={"name": "source"}, batch_size=1, seed=seed)


def digest_inputs(settings: RunSettings) -> str:
    return _content(Experiment(settings))


def folder_name(cell: Cell, inputs: str) -> str:
    """METHOD-KEY-CODE. The key is the same for the same weights, data and settings, whatever the grid calls them."""
    name = cell.method if cell.method.endswith(".py") else cell.method.lower()
    literal = {key: getattr(cell.run, key) for key in LITERAL}
    device = cell.run.device if cell.probe == "efficiency" else None
    key = _digest([inputs, cell.method_values, literal, cell.probe, device])
    files = [Path(name).expanduser()] if name.endswith(".py") else []
    files += [Path(__file__).with_name(f"{cell.probe}.py")] if cell.probe else []
    code = method_digest(find_method(name, cell.run.task), files, bool(cell.run.clean))
    return f"{Path(name).stem}-{key[:16]}-{code}"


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
        state = None if cell.probe else work_dir.saved_state(folder, identity, experiment.predictor.network.model)
        write_json(folder / MEASURED, {"revision": revision()})
        RUNS[cell.probe](experiment, identity, folder, state).to_the_end()
        (folder / work_dir.STATE).unlink()


def measured_at(folder: Path) -> str:
    """The commit or version that ran a finished cell."""
    try:
        return str(json.loads((folder / MEASURED).read_bytes())["revision"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(
            f"{folder / MEASURED} is missing or damaged. Delete its folder to run that cell again."
        ) from error


def run_cell_apart(cell: Cell, inputs: str) -> dict[str, bytes]:
    """For a worker that shares no disk with the driver: the files of the run's folder, by relative path."""
    with tempfile.TemporaryDirectory(prefix="gold-seg-") as temporary:
        folder = Path(temporary)
        run_cell(cell, inputs, folder)
        files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def _content(experiment: Experiment) -> str:
    identity, settings = experiment.identity(), experiment.settings
    # So that a setting which a later release adds, and leaves unset, makes no new key.
    identity["data"] = {key: value for key, value in identity["data"].items() if value is not None}
    model_file = settings.model.rpartition(":")[0] if isinstance(settings.model, str) else ""
    # An image set's fingerprint samples its images. An archive ends with checksums of all of them.
    named = (str(settings.data.get(key)) for key in ("input", "source"))
    archives = fingerprint_files(Path(name).expanduser() for name in named if name.lower().endswith(".npz"))
    code = model_file.endswith(".py") and without_layout(Path(model_file).expanduser().read_bytes())
    return _digest([[identity[key] for key in CONTENT], archives, code])


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()
