"""How an mmseg model's pipeline and preprocessor have scaled and ordered a frame's channels."""

from collections.abc import Sequence
from typing import Any

import torch

from gold_seg.core.pixels import GuessedPixels, Pixels
from gold_seg.models.files.mmseg_configs import Step, step_name
from gold_seg.models.segmentation.base import input_channels

_DEEP_PEAKS = (1023, 4095, 16383, 65535)
#: Steps that move pixels or pack them, and leave their range alone.
_KEEP_RANGE = ("Load", "Resize", "Pad", "Pack", "Crop", "Flip", "Normalize", "CLAHE", "Gamma", "Gray")


def reads_colour(loader: Step) -> bool:
    """Whether the step gives 8-bit BGR, whatever the file holds."""
    plain = step_name(loader) in ("LoadImageFromFile", "LoadImageFromNDArray")
    return plain and str(loader.get("color_type", "color")).startswith("color")


def mmseg_pixels(model: Any, pipeline: Sequence[Step] | None) -> Pixels:
    """Without the `pipeline`, the preprocessor alone tells."""
    steps = list(pipeline or ())
    colour = bool(steps) and reads_colour(steps[0])
    channels = input_channels(model)
    if channels > 4 and (colour or not steps):  # a stem that folds pixels into channels
        channels = 3
    mean, std, bgr = torch.zeros(1), torch.ones(1), True
    for step in [*(step for step in steps if step_name(step) == "Normalize"), _as_step(model.data_preprocessor)]:
        if step.get("to_rgb", True) and channels == 3:
            mean, std, bgr = mean.flip(0), std.flip(0), not bgr
        own_mean, own_std = (torch.as_tensor(step[key]).float().flatten().cpu() for key in ("mean", "std"))
        mean, std = mean + own_mean * std, std * own_std
    usual_top = float((mean + std)[:3].max())
    eight_bits = colour or (bool(steps) and str(steps[0].get("color_type")).startswith("grayscale"))
    if eight_bits and all(any(word in step_name(step) for word in _KEEP_RANGE) for step in steps):
        peak = 255
    elif usual_top < 16:  # no normalisation, or one that tells nothing of the files' depth
        return GuessedPixels(channels, bgr)
    elif usual_top < 400:
        peak = 255
    else:
        # A 16-bit file may hold a sensor's 10, 12 or 14 bits.
        top = max(usual_top, 2 * float(mean[:3].max()))
        peak = next((peak for peak in _DEEP_PEAKS if top <= peak + 1), _DEEP_PEAKS[-1])
        if 1 < float(std[:3].max()) < peak / 50:
            # A thermal camera's frames lie in a narrow band, and would all look blank in the whole range.
            return Pixels([0.5], [1 / 12], channels, bgr, peak)
    return Pixels(mean / peak, std / peak, channels, bgr, peak)


def _as_step(preprocessor: Any) -> Step:
    swaps = any(getattr(preprocessor, name, False) for name in ("channel_conversion", "_channel_conversion"))
    return {"mean": getattr(preprocessor, "mean", 0.0), "std": getattr(preprocessor, "std", 1.0), "to_rgb": swaps}
