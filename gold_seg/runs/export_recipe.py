"""The part of a run's saved state from which `gold-seg export` rebuilds the adapted model."""

from pathlib import Path
from typing import Any

import torch

from gold_seg.errors import UserError
from gold_seg.methods.base import Method
from gold_seg.runs.experiment import Experiment


def export_recipe(experiment: Experiment, method: Method, frame_size: tuple[int, ...]) -> dict[str, Any]:
    """What a saved state holds for `export`: how to load the source model, and the weights that differ from it."""
    if experiment.stream.cameras:
        return {"refusal": "Each camera of this run has weights of its own. Run it with the one --topic to export."}
    settings = experiment.settings
    model = settings.model
    if isinstance(model, str) and model.rpartition(":")[0].endswith(".py"):
        file, _, function = model.rpartition(":")
        model = f"{Path(file).expanduser().resolve()}:{function}"
    elif isinstance(model, str) and model.startswith("hf:") and Path(model[3:]).expanduser().is_dir():
        model = f"hf:{Path(model[3:]).expanduser().resolve()}"
    loading = {
        "task": settings.task,
        "model": model,
        "imports": settings.imports,
        "height": experiment.predictor.height,
        "class_map": experiment.predictor.class_map and experiment.predictor.class_map.rows(),
        "checkpoint": settings.checkpoint and str(Path(settings.checkpoint).expanduser().resolve()),
        "data": {"root": str(Path(settings.data.get("root") or "data").expanduser().resolve())},
    }
    try:
        own = method.network.model.state_dict()
        frozen = method.frozen_weights().items()
        changes = {key: value for key, value in frozen if key in method.trained or not torch.equal(value, own[key])}
    except UserError as error:
        return {"refusal": str(error)}
    trained_on = method.source.calibration.trained_on if method.source.calibration else []
    return {"loading": loading, "changes": changes, "frame_size": frame_size, "trained_on": trained_on}
