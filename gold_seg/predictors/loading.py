"""From a run's settings to its model."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from gold_seg.config import RunSettings
from gold_seg.models import hugging_face, subnormals
from gold_seg.models.files.model_files import import_modules
from gold_seg.predictors.base import ClassificationPredictor, Predictor
from gold_seg.predictors.segmentation import HuggingFacePredictor, MmsegPredictor, ModulePredictor


def load_predictor(settings: RunSettings, example: Callable[[], np.ndarray] | None = None) -> Predictor:
    """The same settings give the same weights, even for a model that starts at random.

    `example` gives a frame, and is called only for a module that takes none of the usual sizes.
    """
    with torch.random.fork_rng(devices=[]):
        # torch.manual_seed would reseed every GPU too.
        torch.default_generator.manual_seed(0)
        predictor = _load(settings, example)
    predictor.amp = settings.amp
    subnormals.flush(predictor.network.model)
    return predictor


def _load(settings: RunSettings, example: Callable[[], np.ndarray] | None) -> Predictor:
    if settings.task == "classification":
        return ClassificationPredictor(settings)
    if isinstance(settings.model, dict):
        for module, folder in settings.imports.items():
            import_modules([module], [Path(folder)], "The model's config")
        return MmsegPredictor(settings)
    kind = HuggingFacePredictor if settings.model.startswith(hugging_face.PREFIX) else ModulePredictor
    return kind(settings, example)
