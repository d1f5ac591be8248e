"""A run's adaptation as an ordinary checkpoint or ONNX file, or a model as a graph that adapts."""

import copy
import dataclasses
import logging
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor, nn

from gold_seg.calibration.files import load_calibration
from gold_seg.comparison.trained_on import record, recorded
from gold_seg.core.guard import input_faults
from gold_seg.errors import UserError, blamed_on
from gold_seg.export.adapting_graph import write_adapting_graph
from gold_seg.export.checkpoint import write_checkpoint
from gold_seg.export.frozen_graph import write_frozen_graph
from gold_seg.export.options import MOST_FRAMES, GraphOptions
from gold_seg.methods.registry import find_method, method_settings
from gold_seg.migrate.states import run_state
from gold_seg.models.files.checkpoints import load_weights, read_checkpoint, weights_digest
from gold_seg.models.files.origin import note
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.runs.config import RunSettings
from gold_seg.runs.experiment import read_calibration
from gold_seg.runs.inputs import Inputs
from gold_seg.runs.work_dir import RESULTS, STATE
from gold_seg.storage import claimed, load_tree, replacing
from gold_seg.streams.sampling import varied

logger = logging.getLogger(__name__)


def export(
    folder: Path,
    out: Path,
    checkpoint: str | None = None,
    size: tuple[int, ...] = (),
    trust: bool = False,
    options: GraphOptions | None = None,
    data: dict[str, Any] | None = None,
) -> str | None:
    """`checkpoint` is the source checkpoint, if it has moved. `size` is the frames' height and width, for ONNX.

    For a graph, it returns the line that compares it with PyTorch.
    """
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
    size = size or tuple(recipe["frame_size"])
    with claimed(out, [*settings.input_paths(), *(data or {}).get("input", ())]):
        predictor, frames = _model_and_frames(settings, data, size)
        model, weights = predictor.network.model, predictor.description["weights_sha256"]
        state = run_state(state, model, weights)
        if state["identity"]["weights"] != weights:
            raise UserError(
                f"{settings.checkpoint or settings.model} no longer has the weights that the run in {folder} started "
                "from. Pass those as --checkpoint."
            )
        if settings.checkpoint is None and _holds_weights_of(out, model):
            raise UserError(f"--out {out} holds the source weights, which would be lost. Choose another name.")
        model.load_state_dict(model.state_dict() | state["export"]["changes"])
        if learnt := state["export"]["trained_on"]:
            note(model, trained_on=record([*learnt, *recorded(predictor.trained_on, settings.checkpoint)]))
        model.to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
        with replacing(out) as partial:
            if out.suffix.lower() == ".onnx":
                example, notes = _example_and_notes(predictor, size)
                options = _with_classes(options or GraphOptions(), predictor)
                return write_frozen_graph(predictor.network, example, partial, notes, options, frames)
            write_checkpoint(model, partial, predictor.model_classes, predictor.model_palette)
    return None


def _holds_weights_of(path: Path, model: nn.Module) -> bool:
    """A model's own code may load a file that no setting names."""
    twin = copy.deepcopy(model)
    try:
        load_weights(twin, read_checkpoint(path).state_dict, path)
    except UserError:
        return False
    return weights_digest(twin) == weights_digest(model)


def export_model(
    settings: RunSettings,
    out: Path,
    size: tuple[int, ...],
    adapting: bool,
    options: GraphOptions,
    data: dict[str, Any] | None = None,
) -> tuple[tuple[int, ...], str]:
    """A segmentor as it was trained, with no run. Returns the input's shape, and the comparison with PyTorch."""
    if out.suffix.lower() != ".onnx":
        raise UserError(f"--out {out} must end in .onnx.")
    values = dict(settings.method)
    if (name := values.pop("name")) != "gold":
        raise UserError(f"Only 'gold' goes on adapting in a graph, and the config asks for '{name}'.")
    gold = method_settings(find_method(name, "segmentation"), "segmentation", values)
    if isinstance(settings.model, dict) and settings.checkpoint is None:
        raise UserError("The model has no weights. Pass --checkpoint.")
    if settings.calibration:
        read_calibration(settings.calibration)
    with claimed(out, settings.input_paths()):
        predictor, frames = _model_and_frames(dataclasses.replace(settings, device="cpu"), data, size)
        network, weights = predictor.network, predictor.description["weights_sha256"]
        assert isinstance(network, SegmentationNetwork)
        calibration = load_calibration(Path(settings.calibration), network, weights) if settings.calibration else None
        network.model.to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
        with replacing(out) as partial, blamed_on(f"The model fails on frames of {size[1]}×{size[0]} pixels"):
            example, notes = _example_and_notes(predictor, size)
            options = _with_classes(options, predictor)
            if adapting:
                comparison = write_adapting_graph(network, example, partial, notes, options, frames, gold, calibration)
            else:
                comparison = write_frozen_graph(network, example, partial, notes, options, frames)
    return (options.cameras or len(example), *example.shape[1:]), comparison


def _with_classes(options: GraphOptions, predictor: Predictor) -> GraphOptions:
    scores = getattr(predictor.network, "returns_scores", False)
    return dataclasses.replace(options, class_map=predictor.class_map, from_scores=scores)


def _model_and_frames(
    settings: RunSettings, data: dict[str, Any] | None, size: tuple[int, ...]
) -> tuple[Predictor, list[Tensor]]:
    """Varied frames of `data` are scaled to `size`, and prepared for the network."""
    if data is None:
        return load_predictor(settings, lambda: np.zeros((*size, 3), np.uint8)), []
    inputs = Inputs(dataclasses.replace(settings, data=settings.data | data))
    predictor, stream, frames = inputs.predictor, inputs.stream, []
    with closing(stream.skim(1) if stream.length is None else varied(stream, MOST_FRAMES)) as samples:
        for _, sample in islice(samples, MOST_FRAMES):
            with blamed_on(f"The test pipeline fails on the frame {sample.name}"):
                fits = sample.image.shape[:2] == size
                given = predictor.frames_of([sample]) if fits else [cv2.resize(sample.image, size[::-1])]
                images = predictor.prepare(given)
            if not input_faults(predictor.network, images).any():
                frames.append(images)
    if not frames:
        raise UserError(f"--input {' '.join(data['input'])} has no frame that is not black, blinding or blank.")
    return predictor, frames


def _example_and_notes(predictor: Predictor, size: tuple[int, ...]) -> tuple[Tensor, dict[str, Any]]:
    # The exporter would take a batch of 1 for a constant.
    count = 1 if predictor.network.task == "segmentation" else 2
    example = predictor.prepare([np.zeros((*size, 3), np.uint8)] * count).contiguous()
    notes = {"classes": predictor.classes, "preprocessing": predictor.description["preprocessing"]}
    if isinstance(predictor.network, SegmentationNetwork):
        notes |= {"palette": predictor.palette} | predictor.network.pixels.description()
    return example, notes | ({} if predictor.trained_on is None else {"trained_on": predictor.trained_on})
