"""The pixels of raw and compressed image messages, as RGB in the 8 or 16 bits that the camera sent."""

import io
import math
import re

import cv2
import numpy as np
from PIL import Image

from gold_seg.errors import UserError
from gold_seg.streams.drives.bag_messages import Message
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
    **{"yuv422": "uyvy8", "uyvy": "uyvy8", "yuv422_yuy2": "yuyv8", "yuyv": "yuyv8", "yuy2": "yuyv8"},
    # What cv_bridge calls OpenCV's own arrays when it is told no encoding.
    **{"8uc1": "mono8", "8uc3": "bgr8", "8uc4": "bgra8", "16uc1": "mono16", "16uc3": "bgr16", "16uc4": "bgra16"},
}
#: A plane of Y, then one of colour pairs: how many pixels share a pair in each direction, and whether V comes first.
_SEMI_PLANAR = {"nv12": (2, False), "nv21": (2, True), "nv24": (1, False), "nv42": (1, True)}
#: BT.601 in limited range, as OpenCV has it for the other YUV layouts.
_YUV = np.array([[1.164, 0, 1.596], [1.164, -0.391, -0.813], [1.164, 2.018, 0]])
_YUV_TO_RGB = np.column_stack([_YUV, -_YUV @ (16, 128, 128)])
_BY_CHANNELS = {1: "mono", 3: "bgr", 4: "bgra"}
_FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "WEBP")


def to_rgb(message: Message, source: str) -> np.ndarray:
    """Raises `ValueError` for a damaged message, and `UserError` for a kind that holds no camera's frames."""
    return convert(*(_compressed(message, source) if message.step is None else _raw(message, source)))


def convert(pixels: np.ndarray, layout: str) -> np.ndarray:
    conversion = _LAYOUTS[layout][1]
    try:
        return pixels.copy() if conversion is None else cv2.cvtColor(pixels, conversion)
    except cv2.error:
        raise ValueError(f"its shape {pixels.shape} does not fit {layout}") from None


def mosaic_of(encoding: str) -> str | None:
    layout = _parse(encoding)[0]
    return layout if layout.startswith("bayer") and layout in _LAYOUTS else None


def bare_pixel_count(message: Message) -> int | None:
    """How many pixels a `CompressedImage` has that holds no image file but bare YUV planes, and so no size."""
    name = message.format.strip().lower()
    if message.step is not None or name not in _SEMI_PLANAR or _image_size(message.data, "A frame"):
        return None
    return len(message.data) * 2 // 3 if _SEMI_PLANAR[name][0] == 2 else len(message.data) // 3


def infer_size(planes: list[np.ndarray]) -> tuple[int, int] | None:
    """The width and height at which each row of these flat Y planes is most like the next."""
    count = len(planes[0])
    widths = [w for w in range(math.isqrt(count // 4) // 2 * 2 + 2, math.isqrt(count * 8), 2) if count % (2 * w) == 0]
    changes = {
        width: sum(cv2.norm(y[width:], y[:-width], cv2.NORM_L1) / (count - width) for y in planes) for width in widths
    }
    best = min(changes, key=changes.__getitem__, default=None)
    # In noise or a flat frame, no width stands out.
    return (best, count // best) if best and changes[best] < 0.8 * max(changes.values()) else None


def _raw(message: Message, source: str) -> tuple[np.ndarray, str]:
    height, width, data = message.height, message.width, message.data
    if not height or not width:
        raise ValueError("it is empty")
    check_size(width, height, source)
    if (name := message.format.strip().lower()) in _SEMI_PLANAR:
        return _semi_planar(data, width, height, message.step or 0, name), "rgb"
    layout, size = _parse(name)
    if layout not in _LAYOUTS:
        raise UserError(
            f"{source} has the encoding '{message.format}'. These are read: {', '.join(_LAYOUTS)}, in 8 or 16 bits, "
            f"and {', '.join(_SEMI_PLANAR)}."
        )
    channels = _LAYOUTS[layout][0]
    row = width * channels * size
    # Hand-written publishers often leave `step` at 0, or count it in pixels.
    step = row if len(data) == row * height else message.step or 0
    if step < row or len(data) < step * height:
        raise ValueError(f"its {len(data)} bytes are not {width}×{height} {message.format} in rows of {step}")
    rows = np.ascontiguousarray(data[: step * height].reshape(height, step)[:, :row])
    values = rows.view(f"{'>' if message.big_endian else '<'}u{size}").astype(f"u{size}", copy=False)
    return values.reshape(height, width, channels), layout


def _semi_planar(data: np.ndarray, width: int, height: int, step: int, name: str) -> np.ndarray:
    sharing, swapped = _SEMI_PLANAR[name]
    across, down, planes = -(-width // sharing), -(-height // sharing), 1 + 2 / sharing**2
    if len(data) == width * height + 2 * across * down:
        step, stride, luma_rows = width, 2 * across, height
    else:
        step = max(step, width)
        stride, luma_rows = max(2 * step // sharing, 2 * across), height
        if len(data) == step * height and height % 3 == 0:
            # The height counts the rows of both planes, as in OpenCV's arrays.
            luma_rows = height = round(height / planes)
            down = height // sharing
        elif len(data) == step * height and step % 3 == 0 and step >= width * planes:
            # The step counts both planes, so that step × height is the length of the data.
            step = round(step / planes)
            stride = 2 * step // sharing
        else:
            # Hardware pads each plane to a multiple of 16 rows or more.
            aligned = (-(-height // unit) * unit for unit in (16, 32, 64))
            luma_rows = next((rows for rows in aligned if len(data) == step * rows * planes), height)
    colour = data[step * luma_rows :][: stride * down]
    if len(colour) < stride * down:
        raise ValueError(f"its {len(data)} bytes are not {width}×{height} {name} in rows of {step}")
    pairs = colour.reshape(down, stride)[:, : 2 * across].reshape(down, across, 2)[..., :: -1 if swapped else 1]
    pairs = pairs.repeat(sharing, axis=0).repeat(sharing, axis=1)[:height, :width]
    return cv2.transform(np.dstack([data[: step * height].reshape(height, step)[:, :width], pairs]), _YUV_TO_RGB)


def _compressed(message: Message, source: str) -> tuple[np.ndarray, str]:
    """`format` is "jpeg", or image_transport's "rgb8; jpeg compressed bgr8": what was sent, and what was stored."""
    described = message.format.lower()
    if re.search("depth|theora|zstd", described):
        raise UserError(
            f"{source} has the format '{message.format}'. These are read: {', '.join(_FORMATS)}, H.264, H.265, VP8, "
            "VP9 and AV1."
        )
    if not _image_size(message.data, source):
        raise ValueError("it is damaged or no image")
    pixels = cv2.imdecode(message.data, cv2.IMREAD_UNCHANGED)
    if pixels is None or pixels.dtype not in (np.uint8, np.uint16):
        raise ValueError("it is damaged, or has neither 8 nor 16 bits")
    sent, _, stored = (each.strip() for each in described.partition(";"))
    target = stored.partition("compressed")[2].strip()
    if pixels.ndim == 2 and not target.startswith("mono"):
        if mosaic := mosaic_of(sent):
            return pixels, mosaic
        if sent in _SEMI_PLANAR and stored and len(pixels) % 3 == 0:
            return _semi_planar(pixels.ravel(), pixels.shape[1], len(pixels), 0, sent), "rgb"
    layout = _BY_CHANNELS[1 if pixels.ndim == 2 else pixels.shape[2]]
    # image_transport converts for JPEG and PNG, and hands a TIFF's channels to OpenCV as they are.
    order = target or (sent if stored.startswith("tiff") else "")
    return pixels, layout.replace("bgr", "rgb") if order.startswith("rgb") else layout


def _image_size(data: np.ndarray, source: str) -> tuple[int, int] | None:
    try:
        with Image.open(io.BytesIO(data.data), formats=_FORMATS) as header:
            check_size(*header.size, source)
            return header.size
    except Image.DecompressionBombError as error:
        raise UserError(f"{source} is too large: {error}") from None
    except OSError:
        return None


def _parse(encoding: str) -> tuple[str, int]:
    """The layout, and the bytes of a channel. Some drivers name a sensor's depth, as in mono12, and send 16 bits."""
    name = encoding.strip().lower()
    match = re.fullmatch(r"(\D+)(8|10|12|14|16)", _ALIASES.get(name, name))
    return (match[1], 1 if match[2] == "8" else 2) if match else ("", 0)
