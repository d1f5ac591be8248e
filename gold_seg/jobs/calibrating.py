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
from gold_seg.errors import UserError, blamed_on
from gold_seg.jobs.model_inputs import model_and_inputs
from gold_seg.progress import progress_bar
from gold_seg.storage import require_writable

logger = logging.getLogger(__name__)
#: A longer input is thinned evenly, to between half of this and this.
MOST_FRAMES = 128


def calibrate(settings: RunSettings, options: CalibrationSettings, out: Path) -> tuple[Fitted, int]:
    """Also returns how many frames were used."""
    inputs = (settings.checkpoint, settings.data.get("input"))
    if any(given and out.resolve() == Path(str(given)).resolve() for given in inputs):
        raise UserError(f"--out {out} is one of the inputs, which would be lost. Choose another name.")
    require_writable(out)
    predictor, stream = model_and_inputs(settings)
    network = predictor.network
    network.model.eval().requires_grad_(False)
    frames = _thinned(network, stream)
    name = settings.data.get("input") or "the config's drive"
    with progress_bar("calibrating", options.steps) as advance, blamed_on(f"The model fails on the frames of {name}"):
        fitted = fit(network, frames, options, advance)
    notes = {"frames": len(frames), "steps": fitted.steps, "agreement": [fitted.before, fitted.after]}
    save_calibration(out, fitted.correction, predictor.description["weights_sha256"], notes)
    return fitted, len(frames)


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
