"""From the 16 bits in which a camera's frames are stored to the 8 that a model takes."""

import functools
import logging
from collections.abc import Iterable

import numpy as np

logger = logging.getLogger(__name__)

#: The values that become 0 and 255.
PixelRange = tuple[float, float]
_FULL = (0, 65535)
_OPTION = "To choose the range, set --cfg-options data.pixel_range=LOW,HIGH."


def choose_range(
    images: Iterable[np.ndarray], given: PixelRange | None, source: object
) -> tuple[PixelRange | None, str]:
    """One range for a whole drive, from a sample of its frames, and a notice. None for a drive of 8 bits.

    A range for each frame would hide the very changes of brightness that a method has to meet.
    """
    peak, grey = 0, True
    values: list[np.ndarray] = []
    for image in images:
        if image.dtype == np.uint8:
            if not values:
                break
            continue
        peak, grey = max(peak, int(image.max())), grey and bool((image[..., :1] == image).all())
        values.append(image[..., 0].ravel()[:: image.size // 300_000 + 1].copy())
    if not values:
        return None, f"data.pixel_range has no effect on {source}, whose frames have 8 bits." if given else ""
    levels = np.concatenate(values)
    # Image editors stretch 8 bits over the whole range, which makes every value a multiple of 257.
    if given or not (levels % 257).any():
        return given or _FULL, ""
    bits = next(bits for bits in (8, 10, 12, 14, 16) if peak < 2**bits)
    # Percentiles pass over dead and stuck pixels.
    low, high = (round(level) for level in np.percentile(levels, (0.1, 99.9)))
    if grey and bits > 8 and 0 < high - low < min(low, 2**bits / 4):
        said = f"The frames of {source} lie in a narrow band, as a thermal camera's do, so {low} to {high} is scaled"
        return (low, high), f"{said} to 0 to 255. {_OPTION}"
    said = f"The frames of {source} use {bits} of their 16 bits, so 0 to {2**bits - 1} is scaled to 0 to 255. {_OPTION}"
    return (0, 2**bits - 1), said if bits < 16 else ""


def to_eight_bits(image: np.ndarray, pixel_range: PixelRange | None = None) -> np.ndarray:
    """The full range keeps the high byte. Values outside a range are clipped."""
    if image.dtype == np.uint8:
        return image
    low, high = pixel_range or _FULL
    some = image[::8, ::8]
    if ((some < low) | (some > high)).mean() > 0.1:
        _warn_of_clipping(low, high)
    return ((np.arange(65536) - low) * 256 / (high - low + 1)).clip(0, 255).astype(np.uint8)[image]


@functools.cache  # once for a range
def _warn_of_clipping(low: float, high: float) -> None:
    logger.warning("Over a tenth of a frame lies outside %g to %g, and is clipped. %s", low, high, _OPTION)
