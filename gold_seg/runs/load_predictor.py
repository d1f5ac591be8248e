"""From a run's settings to its model."""

from collections.abc import Callable

import numpy as np
import torch

from gold_seg.models import hugging_face
from gold_seg.runs.config import RunSettings
from gold_seg.runs.predictors import ClassificationPredictor, Predictor
from gold_seg.runs.segmentation_predictors import HuggingFacePredictor, MmsegPredictor, ModulePredictor


def load_predictor(settings: RunSettings, example: Callable[[], np.ndarray] | None = None) -> Predictor:
    """The same settings give the same weights, even for a model that starts at random.

    `example` gives a frame, and is called only for a module that takes none of the usual sizes.
    """
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        if settings.task == "classification":
            return ClassificationPredictor(settings)
        if isinstance(settings.model, dict):
            return MmsegPredictor(settings)
        kind = HuggingFacePredictor if settings.model.startswith(hugging_face.PREFIX) else ModulePredictor
        return kind(settings, example)
