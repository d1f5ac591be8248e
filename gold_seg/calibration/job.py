"""From a model and a stream of clean frames to a calibration's file."""

from functools import partial
from pathlib import Path

from gold_seg.calibration.files import save_calibration
from gold_seg.calibration.fitting import CalibrationSettings, Fitted, clean_logits, fit
from gold_seg.errors import blamed_on
from gold_seg.mentor.backbone import Backbone
from gold_seg.mentor.fitting import head_from
from gold_seg.mentor.head import MENTOR_FRAMES
from gold_seg.methods.source_data import Calibration
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.frames import clean_inputs
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.progress import progress_bar
from gold_seg.streams.base import Stream
from gold_seg.streams.sampling import evenly

MOST_FRAMES = 128


def calibrate(
    predictor: Predictor, stream: Stream, options: CalibrationSettings, out: Path, mentor: str | None = None
) -> tuple[Fitted, int, list[str]]:
    """`mentor` names a backbone. Also returns how many frames were used, and the classes that the mentor lacks."""
    network = predictor.network
    assert isinstance(network, SegmentationNetwork)
    network.model.eval().requires_grad_(False)
    backbone = None if mentor is None else Backbone(mentor, network.device)
    frames = clean_inputs(predictor, stream, MOST_FRAMES)
    name = stream.describe().get("input") or "the config's drive"
    with progress_bar("calibrating", options.steps) as advance, blamed_on(f"The model fails on the frames of {name}"):
        fitted = fit(network, frames, options, advance)
    calibration, unknown = Calibration(fitted.correction), []
    if backbone:
        shown, logits_of = evenly(frames, MENTOR_FRAMES), partial(clean_logits, network, fitted.correction)
        calibration.mentor = head_from(network, shown, logits_of, backbone, options.seed)
        unknown = [name for name, known in zip(predictor.classes, calibration.mentor.known, strict=False) if not known]
    notes = {"frames": len(frames), "steps": fitted.steps, "agreement": [fitted.before, fitted.after]}
    save_calibration(out, calibration, predictor.description["weights_sha256"], notes)
    return fitted, len(frames), unknown
