"""From a model and a stream of clean frames to a calibration's file."""

import logging
from collections.abc import Iterable
from pathlib import Path

from torch import Tensor

from gold_seg.calibration.files import save_calibration
from gold_seg.calibration.fitting import CalibrationSettings, Fitted, fit
from gold_seg.config import RunSettings
from gold_seg.core.guard import input_faults
from gold_seg.core.network import Network
from gold_seg.core.source import Calibration
from gold_seg.errors import blamed_on
from gold_seg.jobs.model_inputs import evenly, model_and_inputs, require_new_name
from gold_seg.mentor.backbone import Backbone
from gold_seg.mentor.examples import packed
from gold_seg.mentor.head import fit_head
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.progress import progress_bar

logger = logging.getLogger(__name__)
#: A longer input is thinned evenly, to between half of this and this.
MOST_FRAMES = 128
#: The mentor is fitted on at most so many of those, and the file keeps them for a lesson to go over.
MENTOR_FRAMES = 48


def calibrate(
    settings: RunSettings, options: CalibrationSettings, out: Path, mentor: str | None = None
) -> tuple[Fitted, int, list[str]]:
    """`mentor` names a backbone. Also returns how many frames were used, and the classes that the mentor lacks."""
    require_new_name(out, settings.checkpoint, settings.data.get("input"))
    predictor, stream = model_and_inputs(settings)
    network = predictor.network
    assert isinstance(network, SegmentationNetwork)
    network.model.eval().requires_grad_(False)
    backbone = None if mentor is None else Backbone(mentor, network.device)
    frames = _thinned(network, stream)
    name = settings.data.get("input") or "the config's drive"
    with progress_bar("calibrating", options.steps) as advance, blamed_on(f"The model fails on the frames of {name}"):
        fitted = fit(network, frames, options, advance)
    calibration, unknown = Calibration(fitted.correction), []
    if backbone:
        shown = evenly(frames, MENTOR_FRAMES)
        with progress_bar("fitting the mentor", len(shown)) as advance:
            calibration.mentor = fit_head(network, fitted.correction, shown, backbone, options.seed, advance)
        calibration.clean_frames = [packed(network, frame) for frame in shown]
        unknown = [name for name, known in zip(predictor.classes, calibration.mentor.known, strict=False) if not known]
    notes = {"frames": len(frames), "steps": fitted.steps, "agreement": [fitted.before, fitted.after]}
    save_calibration(out, calibration, predictor.description["weights_sha256"], notes)
    return fitted, len(frames), unknown


def _thinned(network: Network, stream: Iterable[Tensor]) -> list[Tensor]:
    kept: list[Tensor] = []
    usable, stride, faulty = 0, 1, 0
    for frame in stream:
        if input_faults(network, frame).any():
            faulty += 1
            continue
        if usable % stride == 0:
            # A copy, because a window would keep its whole frame in memory.
            kept.append(frame.clone())
        if len(kept) > MOST_FRAMES:
            kept, stride = kept[::2], 2 * stride
        usable += 1
    if faulty:
        logger.warning("%d frames are black, blinding or blank, and are left out.", faulty)
    return kept
