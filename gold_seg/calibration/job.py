"""From a model and a stream of clean frames to a calibration's file."""

import logging
from pathlib import Path

from gold_seg.calibration.files import save_calibration
from gold_seg.calibration.fitting import CalibrationSettings, Fitted, fit
from gold_seg.errors import blamed_on
from gold_seg.mentor.backbone import Backbone
from gold_seg.mentor.fitting import head_from
from gold_seg.mentor.head import MENTOR_FRAMES
from gold_seg.methods.registry import applied
from gold_seg.methods.source_data import Calibration
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.frames import clean_inputs
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.progress import progress_bar
from gold_seg.streams.base import Stream
from gold_seg.streams.sampling import evenly

logger = logging.getLogger(__name__)
MOST_FRAMES = 128


def calibrate(
    predictor: Predictor,
    stream: Stream,
    options: CalibrationSettings,
    out: Path,
    mentor: str | None = None,
    key: str | None = None,
) -> Fitted:
    """`mentor` names a backbone. `key` tells a later run that the file is for its model and frames."""
    network = predictor.network
    assert isinstance(network, SegmentationNetwork)
    network.model.eval().requires_grad_(False)
    backbone = None if mentor is None else Backbone(mentor, network.device)
    frames = clean_inputs(predictor, stream, MOST_FRAMES)
    name = stream.describe().get("input") or "the config's drive"
    with progress_bar("calibrating", options.steps) as advance, blamed_on(f"The model fails on the frames of {name}"):
        fitted = fit(network, frames, options, advance)
    calibration = Calibration(fitted.correction)
    if backbone:
        with applied("gold" if fitted.correction.shifted else "source", network) as method:
            calibration.mentor = head_from(network, evenly(frames, MENTOR_FRAMES), method.step, backbone, options.seed)
        classes = zip(predictor.model_classes, calibration.mentor.known, strict=False)
        if unknown := ", ".join(name for name, known in classes if not known):
            logger.warning(
                "The clean frames never showed these classes, which the mentor leaves to the model: %s.", unknown
            )
    if fitted.correction.shifted:
        logger.warning(
            "The frames of %s are far from the model's training frames, so gold corrects their like too.", name
        )
    notes = {"frames": len(frames), "steps": options.steps, "agreement": [fitted.before, fitted.after], "key": key}
    save_calibration(out, calibration, predictor.description["weights_sha256"], notes)
    return fitted
