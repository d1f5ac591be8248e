"""A run's folder: who may write to it, and the state saved in it."""

import dataclasses
import json
import logging
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from torch import nn

from gold_seg.errors import UserError
from gold_seg.methods.registry import find_method, method_settings
from gold_seg.migrate.states import run_state
from gold_seg.runs.clean import BENCHMARK_SOURCE
from gold_seg.runs.config import RunSettings
from gold_seg.storage import holding, load_tree
from gold_seg.streams.image_files import is_image_name

logger = logging.getLogger(__name__)
RESULTS, STATE, LOG = "results.json", "state.safetensors", "frames.jsonl"
#: The results go first, so that a half-cleared folder never looks finished.
OUTPUTS = (
    *(RESULTS, STATE, LOG, "report.html", "vis_data"),
    *("predictions", "overlays", "gallery", "audit", "side_by_side", "side_by_side.mp4", "side_by_side.parts"),
)


def default_folder(name: str, resume: bool) -> Path:
    """work_dirs/NAME, numbered past those that hold a run. To resume, the last of those."""
    folders = (Path("work_dirs", name if number == 1 else f"{name}_{number}") for number in count(1))
    last = None
    while holds_run(folder := next(folders)):
        last = folder
    return last if resume and last else folder


@contextmanager
def claimed(folder: Path, resume: bool, overwrite: bool) -> Iterator[None]:
    """Hold the folder for one run. The lock goes with the process, however that ends."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"The work folder {folder} is a file.")
    if resume and overwrite:
        raise UserError("--resume and --overwrite exclude each other.")
    with holding(folder / ".lock", f"Another run is using {folder}. Choose another --work-dir."):
        if not resume and not overwrite:
            if (folder / RESULTS).exists():
                raise UserError(f"{folder} holds a finished run. Choose another --work-dir, or pass --overwrite.")
            if (folder / STATE).exists():
                raise UserError(f"{folder} holds an unfinished run. Pass --resume to go on with it, or --overwrite.")
        yield


def require_apart(folder: Path, inputs: Iterable[Path], outputs: Iterable[str] = OUTPUTS) -> None:
    """Refuse `inputs` that are, or lie in, one of the `outputs` that a command writes or clears in `folder`."""
    written = {(folder / name).resolve(): name for name in outputs}
    for given in inputs:
        # With no images of its own, a folder is read with all its subfolders.
        if given.is_dir() and given.resolve() == folder.resolve() and not has_images(given):
            given = next(filter(Path.is_dir, written), given)
        for path in (given.resolve(), *given.resolve().parents):
            if path in written:
                raise UserError(
                    f"{given} is an input, and would be lost when {folder / written[path]} is written. "
                    "Choose another --work-dir."
                )


def clear(folder: Path) -> None:
    """Remove what an earlier run left. In a folder that no run has used, nothing is ours to remove."""
    if not holds_run(folder):
        return
    of_cameras = [path for kind in ("mp4", "parts") for path in folder.glob(f"side_by_side.[0-9]*_*.{kind}")]
    for path in [*(folder / name for name in OUTPUTS), *of_cameras]:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def with_saved_method(settings: RunSettings, folder: Path) -> RunSettings:
    """The settings to resume with, so that a run outlives a change of its method's defaults or settings.

    One that is not given takes its saved value, and one that the saved run did not know takes its default.
    """
    if not (folder / STATE).exists():
        return settings
    identity, given = load_tree(folder / STATE, "state")["identity"], dict(settings.method)
    saved = identity["method"]
    kind = find_method(given.pop("name"), settings.task)
    if (identity["task"], saved["name"]) != (settings.task, kind.name):
        return settings
    known = {field.name for field in dataclasses.fields(kind.Settings)}
    # A misspelt or ill-typed setting is refused as in any run.
    method_settings(kind, settings.task, {key: saved[key] for key in known & saved.keys()} | given)
    for key in sorted(known & given.keys() - saved.keys()):
        logger.warning("The run in %s began without the setting method.%s, so that keeps its default.", folder, key)
    kept = {key: value for key, value in (saved | given).items() if key in known and key in saved}
    # A benchmark's source drive that the run began without stays unused.
    clean = [] if settings.clean == [BENCHMARK_SOURCE] and not identity.get("clean") else settings.clean
    return dataclasses.replace(settings, method={"name": settings.method["name"], **kept}, clean=clean)


def saved_state(folder: Path, identity: Mapping[str, Any], model: nn.Module | None = None) -> dict[str, Any] | None:
    """The state to resume from, or None if the run never got to save one."""
    if not (folder / STATE).exists():
        if (folder / RESULTS).exists():
            raise UserError(f"{folder} holds a finished run without its {STATE}, so there is nothing to resume.")
        return None
    state = load_tree(folder / STATE, "state")
    state = state if model is None else run_state(state, model, identity["weights"])
    limit, position = identity["data"]["max_frames"], state["run"]["position"]
    if limit is not None and limit < position:
        raise UserError(f"The run in {folder} is at frame {position}, which is past --max-frames {limit}.")
    # A trial on the first frames may go on to the rest.
    saved = state["identity"] | {"data": state["identity"]["data"] | {"max_frames": limit}}
    if changes := list(_differences(saved, identity, "")):
        raise UserError(f"The run in {folder} can't be resumed, because {'; '.join(changes[:5])}.")
    return state


def read_results(folder: Path) -> dict[str, Any]:
    try:
        return json.loads((folder / RESULTS).read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise UserError(f"{folder / RESULTS} is damaged: {error}") from error


def has_images(folder: Path) -> bool:
    return any(is_image_name(each.name) for each in folder.iterdir())


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (RESULTS, STATE, LOG))


def _differences(saved: Any, given: Any, key: str) -> Iterator[str]:
    if isinstance(saved, Mapping) and isinstance(given, Mapping):
        # A setting that only the newer release knows is no difference, except in the model's own config.
        names = {**saved, **given} if key.startswith("model") else saved
        if key == "method":
            # Nor is one that the method no longer has.
            names = {name: saved[name] for name in saved if name in given}
        for name in names:
            yield from _differences(saved.get(name), given.get(name), f"{key}.{name}" if key else name)
    elif saved != given:
        hashed = key in ("weights", "input", "source images", "prototypes", "calibration", "clean")
        yield f"the content of its {key} has changed" if hashed else f"{key} was {saved!r} and is now {given!r}"
