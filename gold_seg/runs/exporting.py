"""A run's adaptation as an ordinary checkpoint or ONNX file."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gold_seg.errors import UserError
from gold_seg.export.checkpoint import write_checkpoint
from gold_seg.export.frozen_graph import write_frozen_graph
from gold_seg.methods.base import Method
from gold_seg.runs.config import RunSettings
from gold_seg.runs.experiment import Experiment
from gold_seg.runs.load_predictor import load_predictor
from gold_seg.runs.predictors import Predictor
from gold_seg.runs.work_dir import RESULTS, STATE
from gold_seg.storage import load_tree, replacing

logger = logging.getLogger(__name__)


def export_recipe(experiment: Experiment, method: Method, frame_size: tuple[int, ...]) -> dict[str, Any]:
    """What a saved state holds for `export`: how to load the source model, and the weights that differ from it."""
    settings = experiment.settings
    model = settings.model
    if isinstance(model, str) and model.rpartition(":")[0].endswith(".py"):
        file, _, function = model.rpartition(":")
        model = f"{Path(file).resolve()}:{function}"
    elif isinstance(model, str) and model.startswith("hf:") and Path(model[3:]).is_dir():
        model = f"hf:{Path(model[3:]).resolve()}"
    loading = {
        "task": settings.task,
        "model": model,
        "imports": settings.imports,
        "checkpoint": settings.checkpoint and str(Path(settings.checkpoint).resolve()),
        "data": {"root": str(Path(settings.data.get("root") or "data").resolve())},
    }
    try:
        own = method.network.model.state_dict()
        frozen = method.frozen_weights().items()
        changes = {key: value for key, value in frozen if key in method.trained or not torch.equal(value, own[key])}
    except UserError as error:
        return {"refusal": str(error)}
    return {"loading": loading, "changes": changes, "frame_size": frame_size}


def export(
    folder: Path, out: Path, checkpoint: str | None = None, size: tuple[int, ...] = (), trust: bool = False
) -> None:
    """`checkpoint` is the source checkpoint, if it has moved. `size` is the frames' height and width, for ONNX."""
    if out.suffix.lower() not in (".pth", ".pt", ".onnx"):
        raise UserError(f"--out {out} must end in .pth, .pt or .onnx.")
    if not (folder / STATE).is_file():
        raise UserError(f"{folder} is not the folder of a run: it has no {STATE}.")
    state = load_tree(folder / STATE, "state")
    recipe = state["export"]
    if "refusal" in recipe:
        raise UserError(f"The run in {folder} can't be exported. {recipe['refusal']}")
    if not (folder / RESULTS).exists():
        logger.warning("The run is unfinished. This is its model after %d frames.", state["run"]["position"])
    settings = RunSettings(**recipe["loading"], device="cpu", trust_checkpoint=trust)
    settings = dataclasses.replace(settings, checkpoint=checkpoint or settings.checkpoint)
    if settings.checkpoint and out.resolve() == Path(settings.checkpoint).resolve():
        raise UserError(f"--out {out} is the source checkpoint, which would be lost. Choose another name.")
    predictor = load_predictor(settings, lambda: np.zeros((*recipe["frame_size"], 3), np.uint8))
    if predictor.description["weights_sha256"] != state["identity"]["weights"]:
        raise UserError(
            f"{settings.checkpoint or settings.model} no longer has the weights that the run in {folder} started "
            "from. Pass those as --checkpoint."
        )
    model = predictor.network.model
    model.load_state_dict(model.state_dict() | recipe["changes"])
    model.to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
    with replacing(out) as partial:
        if out.suffix.lower() == ".onnx":
            _write_onnx(predictor, size or recipe["frame_size"], partial)
        else:
            write_checkpoint(model, partial, predictor.classes, predictor.palette)


def _write_onnx(predictor: Predictor, size: tuple[int, ...], path: Path) -> None:
    # The exporter would take a batch of 1 for a constant.
    count = 1 if predictor.network.task == "segmentation" else 2
    example = predictor.prepare([np.zeros((*size, 3), np.uint8)] * count).contiguous()
    notes = {"classes": predictor.classes, "preprocessing": predictor.description["preprocessing"]}
    write_frozen_graph(predictor.network, example, path, notes)
