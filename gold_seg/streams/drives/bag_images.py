"""The pixels of ROS's `Image` and `CompressedImage` messages, as uint8 RGB."""

import io
import re
from typing import Any

import cv2
import numpy as np
from PIL import Image

from gold_seg.errors import UserError
from gold_seg.streams.image_files import check_size

#: Channels of each layout, and OpenCV's way from it to RGB. ROS names a mosaic by its first four pixels.
_LAYOUTS = {
    "mono": (1, cv2.COLOR_GRAY2RGB),
    "rgb": (3, None),
    "bgr": (3, cv2.COLOR_BGR2RGB),
    "rgba": (4, cv2.COLOR_RGBA2RGB),
    "bgra": (4, cv2.COLOR_BGRA2RGB),
    "bayer_rggb": (1, cv2.COLOR_BayerRGGB2RGB),
    "bayer_bggr": (1, cv2.COLOR_BayerBGGR2RGB),
    "bayer_gbrg": (1, cv2.COLOR_BayerGBRG2RGB),
    "bayer_grbg": (1, cv2.COLOR_BayerGRBG2RGB),
    "uyvy": (2, cv2.COLOR_YUV2RGB_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2RGB_YUY2),
}
_ALIASES = {
    **{"yuv422": "uyvy8", "uyvy": "uyvy8", "yuv422_yuy2": "yuyv8", "yuyv": "yuyv8"},
    # What cv_bridge calls OpenCV's own arrays when it is told no encoding.
    **{"8uc1": "mono8", "8uc3": "bgr8", "8uc4": "bgra8", "16uc1": "mono16", "16uc3": "bgr16", "16uc4": "bgra16"},
}
_BY_CHANNELS = {1: "mono", 3: "bgr", 4: "bgra"}


def to_rgb(message: Any, source: str) -> np.ndarray:
    """Raises `ValueError` for a damaged message, and `UserError` for a kind that holds no camera's frames."""
    pixels, layout = _raw(message, source) if hasattr(message, "encoding") else _compressed(message, source)
    conversion = _LAYOUTS[layout][1]
    try:
        pixels = pixels if conversion is None else cv2.cvtColor(pixels, conversion)
    except cv2.error:
        raise ValueError(f"its shape {pixels.shape} does not fit {layout}") from None
    return (pixels // 256 if pixels.itemsize == 2 else pixels).astype(np.uint8)


def is_deep(message: Any) -> bool:
    """Whether the camera sent 16 bits a channel."""
    return _parse(message.encoding if hasattr(message, "encoding") else message.format.partition(";")[0])[1] == 2


def _raw(message: Any, source: str) -> tuple[np.ndarray, str]:
    height, width, data = message.height, message.width, message.data
    if not height or not width:
        raise ValueError("it is empty")
    layout, size = _parse(message.encoding)
    if layout not in _LAYOUTS:
        raise UserError(
            f"{source} has the encoding '{message.encoding}'. These are read: {', '.join(_LAYOUTS)}, in 8 or 16 bits."
        )
    check_size(width, height, source)
    channels = _LAYOUTS[layout][0]
    row = width * channels * size
    # Hand-written publishers often leave `step` at 0, or count it in pixels.
    step = row if len(data) == row * height else message.step
    if step < row or len(data) < step * height:
        raise ValueError(f"its {len(data)} bytes are not {width}×{height} {message.encoding} in rows of {step}")
    rows = np.ascontiguousarray(data[: step * height].reshape(height, step)[:, :row])
    values = rows.view(f"{'>' if message.is_bigendian else '<'}u{size}").astype(f"u{size}", copy=False)
    return values.reshape(height, width, channels), layout


def _compressed(message: Any, source: str) -> tuple[np.ndarray, str]:
    """`format` is "jpeg", or image_transport's "rgb8; jpeg compressed bgr8": what was sent, and what was stored."""
    described = message.format.lower()
    if re.search("depth|26[45]|hevc|av1|vp[89]|theora|zstd", described):
        raise UserError(f"{source} has the format '{message.format}'. Of compressed images, JPEG and PNG are read.")
    try:
        with Image.open(io.BytesIO(message.data), formats=("JPEG", "PNG", "TIFF", "BMP", "WEBP")) as header:
            check_size(*header.size, source)
    except Image.DecompressionBombError as error:
        raise UserError(f"{source} is too large: {error}") from None
    except OSError:
        raise ValueError("it is damaged or no image") from None
    pixels = cv2.imdecode(message.data, cv2.IMREAD_UNCHANGED)
    if pixels is None or pixels.dtype not in (np.uint8, np.uint16):
        raise ValueError("it is damaged, or has neither 8 nor 16 bits")
    sent, _, stored = described.partition(";")
    if pixels.ndim == 2 and (mosaic := _parse(sent)[0]).startswith("bayer") and mosaic in _LAYOUTS:
        return pixels, mosaic
    layout = _BY_CHANNELS[1 if pixels.ndim == 2 else pixels.shape[2]]
    return pixels, layout.replace("bgr", "rgb") if "compressed rgb" in stored else layout


def _parse(encoding: str) -> tuple[str, int]:
    """The layout, and the bytes of a channel."""
    name = encoding.strip().lower()
    match = re.fullmatch(r"(\D+)(8|16)", _ALIASES.get(name, name))
    return (match[1], int(match[2]) // 8) if match else ("", 0)
