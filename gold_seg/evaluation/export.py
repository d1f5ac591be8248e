"""A run's adaptation as an ordinary checkpoint or ONNX file."""

import dataclasses
import json
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gold_seg.errors import UserError
from gold_seg.evaluation.config import RunSettings
from gold_seg.evaluation.experiment import Experiment
from gold_seg.evaluation.folder import RESULTS, STATE
from gold_seg.evaluation.predictors import Predictor, load_predictor
from gold_seg.evaluation.storage import FORMAT, load_tree, replacing
from gold_seg.methods.base import Method

logger = logging.getLogger(__name__)


def export_recipe(experiment: Experiment, method: Method, frame_size: tuple[int, ...]) -> dict[str, Any]:
    """What a saved state holds for `export`: how to load the source model, and the weights that differ from it."""
    settings = experiment.settings
    model = settings.model
    if isinstance(model, str) and model.rpartition(":")[0].endswith(".py"):
        file, _, function = model.rpartition(":")
        model = f"{Path(file).resolve()}:{function}"
    loading = {
        "task": settings.task,
        "model": model,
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
    predictor = load_predictor(settings)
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
            _write_checkpoint(predictor, partial)


def _write_checkpoint(predictor: Predictor, path: Path) -> None:
    content: dict[str, Any] = predictor.network.model.state_dict()
    if predictor.network.task == "segmentation":
        meta = {"dataset_meta": {"classes": predictor.classes, "palette": predictor.palette}}
        content = {"format": FORMAT, "state_dict": content, "meta": meta}
    # Through a Python file, a full disk is an OSError like any other.
    with path.open("wb") as file:
        torch.save(content, file)


class _Logits(nn.Module):
    """An mmseg model's inference, in its own whole or sliding-window mode, on preprocessed frames."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, images: Tensor) -> Tensor:
        size = images.shape[2:]
        return self.model.inference(images, [{"ori_shape": size, "img_shape": size}])


def _write_onnx(predictor: Predictor, size: tuple[int, ...], path: Path) -> None:
    try:
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise UserError("ONNX export needs the extra: run `pip install '.[onnx]'` in the checkout.") from error
    segmentation, model = predictor.network.task == "segmentation", predictor.network.model
    # The exporter would take a batch of 1 for a constant.
    example = predictor.prepare([np.zeros((*size, 3), np.uint8)] * (1 if segmentation else 2)).contiguous()
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                (_Logits(model) if segmentation else model).eval(),
                (example,),
                input_names=["input"],
                output_names=["logits"],
                dynamic_shapes=None if segmentation else ({0: torch.export.Dim.DYNAMIC},),
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise UserError(f"torch can't turn this model into ONNX: {cause} Export it as .pth instead.") from error
    assert program is not None
    notes = {"format": FORMAT, "classes": predictor.classes, "preprocessing": predictor.description["preprocessing"]}
    program.model.metadata_props.update({key: json.dumps(value, default=str) for key, value in notes.items()})
    program.save(path, external_data=False)
