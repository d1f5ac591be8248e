"""Projects meshes through a pinhole camera, and finds what each pixel shows."""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from gold_seg.carla_classes import CLASSES
from gold_seg.streams.builtin.mesh import EYE_X, EYE_Y, FLAT, FRONT, SIDE, SURFACE, Mesh

WIDTH, HEIGHT = 512, 256
FOCAL, HORIZON_ROW = 380.0, 150
NEAR, FAR = 1.0, 500.0
FINE = 2  # colours are drawn this much larger and averaged, which smooths the edges
SUBPIXEL_BITS = 4

#: Where each pixel's ray is after one metre ahead.
RAY_X = ((np.arange(WIDTH, dtype=np.float32) + 0.5 - WIDTH / 2) / FOCAL)[None, :]
RAY_Y = ((HORIZON_ROW - np.arange(HEIGHT, dtype=np.float32) - 0.5) / FOCAL)[:, None]
_SKY = np.array([(0, 0, CLASSES.index("sky"), FRONT, 0)], SURFACE)


@dataclass(frozen=True)
class View:
    """The scene before light and weather. Arrays are (H, W), and the two colours uint8 (H, W, 3)."""

    colour: np.ndarray
    glow: np.ndarray
    cover: np.ndarray  # the share of the pixel that is not sky
    label: np.ndarray
    depth: np.ndarray
    grain: np.ndarray
    ground: np.ndarray
    shadow: np.ndarray


def rasterise(placed: Iterable[tuple[Mesh, float]]) -> View:
    """`placed` holds meshes with their distance ahead of the camera."""
    ordered = sorted(placed, key=lambda item: (-item[0].rank, -item[0].z - item[1]))
    corners = np.concatenate([mesh.arrays[0] + _shift(z) for mesh, z in ordered])
    shadows = np.concatenate([mesh.arrays[2] + _shift(z) for mesh, z in ordered])
    # Joining the records as bytes spares numpy a comparison of their fields for every mesh.
    surfaces = np.frombuffer(b"".join([_SKY.tobytes(), *(mesh.arrays[1].tobytes() for mesh, _ in ordered)]), SURFACE)

    canvas = np.zeros((HEIGHT * FINE, WIDTH * FINE), np.int32)
    for number, outline in _project(corners, FINE):
        cv2.fillConvexPoly(canvas, outline, number + 1, cv2.LINE_8, SUBPIXEL_BITS)
    shadow = np.zeros((HEIGHT, WIDTH), np.uint8)
    for _, outline in _project(shadows, 1):
        cv2.fillConvexPoly(shadow, outline, 1, cv2.LINE_8, SUBPIXEL_BITS)

    fine = canvas.astype(np.intp)
    seen = np.ascontiguousarray(fine[::FINE, ::FINE])
    colour, glow = _average(surfaces["colour"], fine), _average(surfaces["glow"], fine)
    axis = surfaces["axis"]
    anchor = np.concatenate([np.full((1, 3), FAR, np.float32), corners[:, 0]])
    # On a plane that faces an axis, inverse depth is the ray's part along that axis over the plane's distance.
    slopes = (axis[:, None] == (SIDE, FLAT, FRONT)) / np.where(np.abs(anchor) < 0.01, np.float32(0.01), anchor)
    nearness = slopes[:, 0].take(seen) * RAY_X + slopes[:, 1].take(seen) * RAY_Y + slopes[:, 2].take(seen)
    ground = ((axis == FLAT) & (anchor[:, 1] < 0.2 - EYE_Y)).astype(np.float32).take(seen)
    return View(
        colour=cv2.cvtColor(colour, cv2.COLOR_RGBA2RGB),
        glow=cv2.cvtColor(glow, cv2.COLOR_RGBA2RGB),
        cover=colour[..., 3] / np.float32(255),
        label=surfaces["label"].take(seen),
        depth=1 / nearness.clip(1 / FAR, 1 / NEAR),
        grain=surfaces["grain"].take(seen),
        ground=ground,
        shadow=cv2.blur(shadow.astype(np.float32), (5, 2)) * ground,
    )


def _shift(z: float) -> np.ndarray:
    return np.array([-EYE_X, -EYE_Y, z], np.float32)


def _project(corners: np.ndarray, scale: int) -> Iterable[tuple[int, np.ndarray]]:
    """The number and fixed-point outline of each polygon that is in the picture and large enough to see."""
    x, y, z = np.ascontiguousarray(corners.transpose(2, 1, 0))
    zoom = FOCAL / np.maximum(z, NEAR)  # moving corners up to the near plane clips polygons that run along the road
    u, v = WIDTH / 2 + x * zoom, HORIZON_ROW - y * zoom
    left, right, top, bottom = u.min(0), u.max(0), v.min(0), v.max(0)
    inside = (z.max(0) > NEAR) & (right > 0) & (left < WIDTH) & (bottom > 0) & (top < HEIGHT)
    numbers = np.flatnonzero(inside & ((right - left) * (bottom - top) > 2.5))
    outlines = (np.stack([u.T[numbers], v.T[numbers]], axis=-1) * scale - 0.5) * 2**SUBPIXEL_BITS
    return zip(numbers.tolist(), np.ascontiguousarray(outlines, np.int32), strict=True)


def _average(colours: np.ndarray, fine: np.ndarray) -> np.ndarray:
    packed = np.ascontiguousarray(colours).view(np.uint32).ravel().take(fine)
    return cv2.resize(packed.view(np.uint8).reshape(*fine.shape, 4), (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA)
