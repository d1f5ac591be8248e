"""From a run's settings to its model."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import nn

from gold_seg.core.pixels import Pixels
from gold_seg.models import hugging_face, subnormals
from gold_seg.models.files.model_files import import_modules
from gold_seg.models.predictors.base import ClassificationPredictor, Predictor
from gold_seg.models.predictors.segmentation import (
    HuggingFacePredictor,
    MmsegPredictor,
    ModulePredictor,
    SegmentationPredictor,
)
from gold_seg.models.predictors.settings import ModelSettings
from gold_seg.models.segmentation.class_map import class_map_from, read_table
from gold_seg.models.segmentation.networks import is_mmseg


def load_predictor(
    settings: ModelSettings,
    example: Callable[[], np.ndarray] | None = None,
    module: nn.Module | None = None,
    pixels: Pixels | None = None,
) -> Predictor:
    """The same settings give the same weights, even for a model that starts at random.

    `example` gives a frame, and is called only for a module that takes none of the usual sizes. A segmentor given as
    `module` takes the place of the settings' model, on its own device, and `pixels` says how its input is scaled.
    """
    table, source = settings.class_map, "class map"
    if isinstance(table, str):
        table, source = read_table(Path(table).expanduser()), f"class map {table}"
    with torch.random.fork_rng(devices=[]):
        # torch.manual_seed would reseed every GPU too.
        torch.default_generator.manual_seed(0)
        if module is None:
            predictor = _load(settings, example)
        elif is_mmseg(module):
            predictor = MmsegPredictor(settings, module)
        else:
            predictor = ModulePredictor(settings, example, module, pixels)
    predictor.amp = settings.amp
    subnormals.flush(predictor.network.model)
    if isinstance(predictor, SegmentationPredictor):
        predictor.check_feeding()
        if height := settings.height or predictor.height:
            predictor.scale_to(height)
        if table is not None:
            predictor.map_classes(class_map_from(table, predictor.model_classes, source))
    return predictor


def _load(settings: ModelSettings, example: Callable[[], np.ndarray] | None) -> Predictor:
    if settings.task == "classification":
        return ClassificationPredictor(settings)
    if isinstance(settings.model, dict):
        for module, folder in settings.imports.items():
            import_modules([module], [Path(folder)], "The model's config")
        return MmsegPredictor(settings)
    kind = HuggingFacePredictor if settings.model.startswith(hugging_face.PREFIX) else ModulePredictor
    return kind(settings, example)
