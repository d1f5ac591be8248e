"""Flat labelled polygons, of which the street is made. Units are metres: x is right, y is up and z is ahead."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gold_seg.carla_classes import CLASSES

Colour = Sequence[float] | np.ndarray
Span = tuple[float, float]

EYE_X, EYE_Y = 1.75, 1.6
CORNERS = 8
SIDE, FLAT, FRONT = 0, 1, 2  # the axis that a polygon faces
_ROUND = np.array([(np.cos(a), np.sin(a)) for a in (np.arange(CORNERS) + 0.5) * 2 * np.pi / CORNERS])

SURFACE = np.dtype(
    [("colour", "u1", 4), ("glow", "u1", 4), ("label", "u1"), ("axis", "u1"), ("grain", "f4")],
    align=True,
)


@dataclass(frozen=True)
class Paint:
    """A class name, a daylight colour, the strength of its texture, and the light that it gives off at night."""

    kind: str
    colour: Colour
    grain: float = 0.0
    glow: Colour = (0, 0, 0)

    def shaded(self, factor: float) -> "Paint":
        return Paint(self.kind, [channel * factor for channel in self.colour], self.grain, self.glow)


class Mesh:
    """One object, whose polygons are painted in the order that they were added.

    Objects stand in rows along the road, so no depth buffer is needed: rows of a high `rank` (far from the camera's
    lane) are painted first, and each row from far to near by `z`.
    """

    def __init__(self, rank: float, z: float = 0.0) -> None:
        self.rank, self.z = rank, z
        self._corners: list[list[tuple[float, float, float]]] = []
        self._surfaces: list[tuple] = []
        self._shadows: list[list[tuple[float, float, float]]] = []

    def polygon(self, paint: Paint, axis: int, corners: list[tuple[float, float, float]]) -> None:
        red, green, blue = (min(int(channel), 255) for channel in paint.colour)
        self._corners.append(corners + corners[-1:] * (CORNERS - len(corners)))
        self._surfaces.append(((red, green, blue, 255), (*paint.glow, 0), CLASSES.index(paint.kind), axis, paint.grain))

    def front(self, paint: Paint, x: Span, y: Span, z: float, taper: float = 0.0) -> None:
        top = [(x[1] - taper, y[1], z), (x[0] + taper, y[1], z)]
        self.polygon(paint, FRONT, [(x[0], y[0], z), (x[1], y[0], z), *top])

    def side(self, paint: Paint, x: float, y: Span, z: Span) -> None:
        self.polygon(paint, SIDE, [(x, y[0], z[0]), (x, y[0], z[1]), (x, y[1], z[1]), (x, y[1], z[0])])

    def flat(self, paint: Paint, x: Span, z: Span, y: float = 0.0) -> None:
        self.polygon(paint, FLAT, [(x[0], y, z[0]), (x[1], y, z[0]), (x[1], y, z[1]), (x[0], y, z[1])])

    def disc(self, paint: Paint, x: float, y: float, z: float, width: float, height: float | None = None) -> None:
        """An upright ellipse with these two radii that faces the camera."""
        self.polygon(paint, FRONT, [(x + width * a, y + (height or width) * b, z) for a, b in _ROUND.tolist()])

    def box(self, paint: Paint, x: Span, y: Span, z: Span) -> None:
        """The faces of a box that the camera can see."""
        if (inner := facing(x)) is not None:
            self.side(paint.shaded(sunlit(inner)), inner, y, z)
        if y[1] < EYE_Y:
            self.flat(paint.shaded(1.15), x, z, y[1])
        self.front(paint.shaded(0.88), x, y, z[0])

    def shadow(self, x: Span, z: Span, rounded: bool = False) -> None:
        """A patch of the ground that the sun does not reach."""
        outline = _ROUND.tolist() if rounded else [(-1, -1), (1, -1), (1, 1), *[(-1, 1)] * (CORNERS - 3)]
        self._shadows.append(
            [((x[0] + x[1] + a * (x[1] - x[0])) / 2, 0, (z[0] + z[1] + b * (z[1] - z[0])) / 2) for a, b in outline]
        )

    @cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Corners (N, 8, 3), surfaces (N,) and shadows (M, 8, 3) of the finished object."""
        corners, shadows = (np.array(p, np.float32).reshape(-1, CORNERS, 3) for p in (self._corners, self._shadows))
        return corners, np.array(self._surfaces, SURFACE), shadows


def facing(x: Span) -> float | None:
    """Which side of something this wide the camera sees, if any."""
    return min(x) if min(x) > EYE_X else max(x) if max(x) < EYE_X else None


def sunlit(x: float) -> float:
    """The brightness of a wall along the road: the sun stands on the left."""
    return 1.05 if x > EYE_X else 0.72
