"""The pictures of a comparison's pages, as JPEG."""

from collections.abc import Sequence

import cv2
import numpy as np

from gold_seg.comparison.objects import Box
from gold_seg.core.iou import UNLABELLED

#: comparison.css has the same colours.
MARK, WORSE, BETTER, RING = (255, 60, 220), (255, 110, 20), (40, 190, 255), (255, 230, 0)
OBJECT_SIDE = 192


def size_within(image: np.ndarray, longest: int) -> tuple[int, int]:
    """Width and height."""
    scale = min(1, longest / max(image.shape[:2]))
    return max(1, round(image.shape[1] * scale)), max(1, round(image.shape[0] * scale))


def jpeg(image: np.ndarray, longest: int, quality: int = 80) -> bytes:
    size = size_within(image, longest)
    # Averaging over areas is slow, and matters only past half the size.
    small = cv2.resize(image, size, interpolation=cv2.INTER_AREA if 2 * size[0] < image.shape[1] else cv2.INTER_LINEAR)
    _, encoded = cv2.imencode(".jpg", cv2.cvtColor(small, cv2.COLOR_RGB2BGR), (cv2.IMWRITE_JPEG_QUALITY, quality))
    return encoded.tobytes()


def png(ids: np.ndarray) -> bytes:
    return cv2.imencode(".png", ids if ids.dtype == np.uint8 else ids.astype(np.uint16))[1].tobytes()


def decoded(content: bytes) -> np.ndarray:
    """RGB, or a map of ids."""
    image = np.asarray(cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED))
    return cv2.cvtColor(image, cv2.COLOR_BGR2RGB) if image.ndim == 3 else image


def brightened(image: np.ndarray) -> np.ndarray:
    """A gamma that lifts a dark picture's median towards a third of white."""
    median = (np.median(image[::8, ::8]) + 1) / 256
    gamma = np.clip(np.log(1 / 3) / np.log(min(median, 1 / 3)), 0.4, 1)
    return cv2.LUT(np.ascontiguousarray(image), (255 * np.linspace(0, 1, 256) ** gamma).round().astype(np.uint8))


def of_regression(frame: bytes, maps: bytes, kind: int) -> list[bytes]:
    """The class as the model has it, as the candidate has it, and where each alone is right by the reference."""
    image = brightened(decoded(frame))
    ids = decoded(maps).reshape(3, *image.shape[:2])
    old, new, wanted = ids == kind
    differs = (old != new) & (ids[2] != UNLABELLED)
    grey = cv2.cvtColor(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), cv2.COLOR_GRAY2RGB)
    marked = _tinted(_tinted(grey, differs & (new == wanted), BETTER, 0.85), differs & (old == wanted), WORSE, 0.85)
    cv2.drawContours(
        marked, cv2.findContours(wanted.view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0], -1, RING
    )
    return [jpeg(each, max(image.shape), 75) for each in (_tinted(image, old), _tinted(image, new), marked)]


def of_object(image: np.ndarray, both: Sequence[np.ndarray], box: Box) -> bytes:
    """A square around it, twice: with its class as each model has it."""
    side = 1.8 * max(box.right - box.left, box.bottom - box.top, 24)
    scale, size = OBJECT_SIDE / side, (OBJECT_SIDE, OBJECT_SIDE)
    shift = OBJECT_SIDE / 2 - scale * np.array([box.left + box.right, box.top + box.bottom]) / 2
    zoom = np.c_[scale * np.eye(2), shift + (scale - 1) / 2]
    crop, corners = brightened(cv2.warpAffine(image, zoom, size)), scale * np.reshape(box[1:5], (2, 2)) + shift
    views = [_tinted(crop, cv2.warpAffine((ids == box.kind).view(np.uint8), zoom, size) > 0, MARK, 0.4) for ids in both]
    first, last = corners.round().astype(int).tolist()
    for view in views:
        cv2.rectangle(view, first, last, RING)
    return jpeg(np.hstack(views), 2 * OBJECT_SIDE, 75)


def of_point(crop: bytes, x: int, y: int) -> bytes:
    """Enlarged, with a ring around the pixel."""
    image = cv2.resize(decoded(crop), None, fx=2, fy=2)
    for colour, width in ((0, 0, 0), 4), (RING, 2):
        cv2.circle(image, (2 * x + 1, 2 * y + 1), 10, colour, width, cv2.LINE_AA)
    return jpeg(image, max(image.shape))


def _tinted(image: np.ndarray, mask: np.ndarray, colour: Sequence[int] = MARK, share: float = 0.55) -> np.ndarray:
    tinted = cv2.transform(image, np.c_[(1 - share) * np.eye(3), share * np.array(colour)])
    return cv2.copyTo(tinted, mask.view(np.uint8), image.copy())
