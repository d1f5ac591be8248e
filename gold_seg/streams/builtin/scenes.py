"""The two endless roads. Every block and every vehicle follows from the seed and its own number alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from math import ceil, floor, sin
from random import Random

import numpy as np

from gold_seg.streams.builtin import props, traffic
from gold_seg.streams.builtin.mesh import EYE_X, FRONT, Mesh, Paint

BLOCK = 30.0  # also the distance between street lamps
BLOCKS_IN_SIGHT = 6
HORIZON = 400.0
BACKDROP, GROUND, PLOTS, BOUNDARY, KERB = 99.0, 98.0, 30.0, 20.0, 7.1  # ranks of the rows: see Mesh
LINE = Paint("road line", (226, 226, 218), 0.1)
YELLOW_LINE = Paint("road line", (224, 184, 62), 0.1)


@dataclass(frozen=True)
class Scene:
    """`lanes` and `paths` hold (x, speed, spacing) of vehicles and of people. `lamps` holds the x of each row."""

    block: Callable[[Random, int], list[Mesh]]
    backdrop: Callable[[Random], Mesh]
    speed: float
    lanes: tuple[tuple[float, float, float], ...]
    paths: tuple[tuple[float, float, float], ...]
    lamps: tuple[float, ...]

    def meshes(self, seed: int, time: float) -> Iterator[tuple[Mesh, float]]:
        """Whatever is in sight, each with its distance ahead of the camera."""
        travelled = self.speed * time
        yield _backdrop(self, seed), 0.0
        first = floor(travelled / BLOCK)
        for number in range(first, first + BLOCKS_IN_SIGHT):
            for mesh in _block(self, seed, number):
                yield mesh, number * BLOCK - travelled
        yield traffic.vehicle(f"{seed} ahead", EYE_X, False), 19 + 9 * sin(0.4 * time + seed)
        for x, speed, spacing in self.lanes:
            for key, z in _queue(f"{seed} {x}", speed * time - travelled, spacing, 150):
                yield traffic.vehicle(key, x, speed < 0), z
        for x, speed, spacing in self.paths:
            for key, z in _queue(f"{seed} {x}", speed * time - travelled, spacing, 80):
                yield traffic.person(key, x, floor(5 * time + x) % 4), z


def _queue(name: str, offset: float, spacing: float, sight: float) -> Iterator[tuple[str, float]]:
    """The occupied places of a row that has moved by `offset` against the camera."""
    for place in range(floor(-offset / spacing) - 1, ceil((sight - offset) / spacing)):
        random = Random(key := f"{name} {place}")
        if random.random() < 0.62:
            yield f"{key} looks", offset + spacing * (place + random.uniform(0, 0.4))


@lru_cache(maxsize=4 * BLOCKS_IN_SIGHT)
def _block(scene: Scene, seed: int, number: int) -> list[Mesh]:
    return scene.block(Random(f"{seed} block {number}"), number)


@lru_cache(maxsize=4)
def _backdrop(scene: Scene, seed: int) -> Mesh:
    return scene.backdrop(Random(f"{seed} backdrop"))


def _row(meshes: list[Mesh], rank: float, z: float) -> Mesh:
    meshes.append(Mesh(rank, z))
    return meshes[-1]


def _dashes(ground: Mesh, x: float, period: float, end: float = BLOCK) -> None:
    for z in np.arange(0, end, period).tolist():
        ground.flat(LINE, (x - 0.1, x + 0.1), (z, z + period / 2))


def _town_backdrop(random: Random) -> Mesh:
    mesh = Mesh(BACKDROP)
    for x in range(-300, 300, 16):
        tone = random.uniform(0.8, 1.15)
        tower = Paint("building", (150 * tone, 154 * tone, 164 * tone), 0.05)
        width, height = random.uniform(16, 22), random.uniform(18, 70)
        mesh.front(tower, (x, x + width), (0, height), 330)
        for y in range(6, int(height) - 3, 6) if abs(x) < 100 else ():
            band = Paint("building", tower.shaded(0.7).colour, glow=random.choice([(0, 0, 0), (90, 76, 50)]))
            mesh.front(band, (x + 2, x + width - 2), (y, y + 2), 330)
    mesh.flat(Paint("terrain", (104, 128, 66), 0.22), (-HORIZON, HORIZON), (0, HORIZON))
    mesh.flat(Paint("sidewalk", (172, 166, 158), 0.08), (-11, 11), (0, HORIZON))
    mesh.flat(Paint("road", (97, 98, 102), 0.1).shaded(random.uniform(0.9, 1.1)), (-7, 7), (0, HORIZON))
    return mesh


def _town_block(random: Random, number: int) -> list[Mesh]:
    meshes: list[Mesh] = []
    ground, crossing = _row(meshes, GROUND, 0), number % 3 == 1
    for x in (-3.5, 3.5):
        _dashes(ground, x, 6, 20 if crossing else BLOCK)
    for x in (-0.26, 0.1):
        ground.flat(YELLOW_LINE, (x, x + 0.16), (0, 22 if crossing else BLOCK))
    for x in np.arange(-6.3, 6.5, 1.2).tolist() if crossing else ():
        ground.flat(LINE, (x, x + 0.6), (24, 28))
    for side in (-1, 1):
        joint = Paint("sidewalk", (146, 141, 134), 0.08)
        for z in np.arange(0, BLOCK, 2).tolist():
            ground.flat(joint, (side * 7.3, side * 11), (z, z + 0.05))
        ground.flat(joint, (side * 9.1, side * 9.14), (0, BLOCK))
        ground.side(joint.shaded(0.8), side * 7, (0, 0.13), (0, BLOCK))
        ground.flat(joint.shaded(1.35), (side * 7, side * 7.25), (0, BLOCK), 0.13)
        split = random.uniform(12, 18)
        for plot in ((0, split), (split, BLOCK)):
            _plot(meshes, random, side, plot)
        props.lamp(_row(meshes, KERB, BLOCK / 2), side, side * 7.6, BLOCK / 2)
        if random.random() < 0.6:
            props.tree(_row(meshes, KERB, 5), random, side * 8, 5, random.uniform(1.5, 2.2), 60)
        if crossing:
            props.traffic_lights(_row(meshes, KERB, 29), side, side * 7.6, 29)
        if random.random() < 0.65:
            z = random.uniform(18, 23)
            props.sign(_row(meshes, KERB, z), random, side * 7.5, z)
    return meshes


def _plot(meshes: list[Mesh], random: Random, side: int, z: tuple[float, float]) -> None:
    """A house on the pavement, or a garden: open, walled or fenced."""
    use = random.choice(["house"] * 5 + ["lawn", "wall", "fence"])
    if use == "house":
        props.building(_row(meshes, PLOTS, z[0]), random, side, side * 11, z, random.randint(1, 5))
        return
    props.building(_row(meshes, PLOTS + 1, z[0]), random, side, side * 25, z, random.randint(1, 3))
    for _ in range(2):
        at = random.uniform(z[0] + 1, z[1] - 1)
        props.tree(_row(meshes, PLOTS, at), random, side * random.uniform(14, 20), at, random.uniform(2, 3.2), 50)
    if use == "wall":
        props.wall(_row(meshes, BOUNDARY, z[0]), random, side * 11, z, random.uniform(1.5, 2.3))
    elif use == "fence":
        props.fence(_row(meshes, BOUNDARY, z[0]), random, side * 11, z)


def _highway_backdrop(random: Random) -> Mesh:
    mesh = Mesh(BACKDROP)
    for z, height, colour in [(390, 46, (96, 118, 96)), (300, 16, (108, 130, 74))]:
        phase = random.uniform(0, 100)
        ridge = [
            (x, height * (1 + 0.5 * sin(x / 70 + phase) + 0.15 * sin(x / 23 - phase))) for x in range(-400, 401, 10)
        ]
        for (a, rise), (b, fall) in pairwise(ridge):
            mesh.polygon(Paint("terrain", colour, 0.2), FRONT, [(a, 0, z), (b, 0, z), (b, fall, z), (a, rise, z)])
    mesh.flat(Paint("terrain", (116, 134, 68), 0.22), (-HORIZON, HORIZON), (0, HORIZON))
    mesh.flat(Paint("road", (100, 101, 105), 0.1), (-14, 8.6), (0, HORIZON))
    for x, paint in [(-13, LINE), (-5.4, YELLOW_LINE), (-3.5, YELLOW_LINE), (7, LINE)]:
        mesh.flat(paint, (x - 0.1, x + 0.1), (0, HORIZON))
    return mesh


def _highway_block(random: Random, number: int) -> list[Mesh]:
    meshes: list[Mesh] = []
    ground = _row(meshes, GROUND, 0)
    for x in (-9.2, 0, 3.5):
        _dashes(ground, x, 10)
    props.wall(_row(meshes, KERB - 0.1, 0), Random(0), -4.2, (0, BLOCK), 0.9)
    props.lamp(_row(meshes, KERB, BLOCK / 2), -1, -4.5, BLOCK / 2)
    props.guard_rail(_row(meshes, KERB - 0.1, 0), 8.6, (0, BLOCK))
    props.guard_rail(_row(meshes, BOUNDARY, 0), -14, (0, BLOCK))
    for side, verge in ((-1, 18), (1, 13)):
        for _ in range(random.choice([0, 1, 3, 5])):
            z, x = random.uniform(0, BLOCK), side * (verge + random.uniform(0, 26))
            props.tree(_row(meshes, PLOTS, z), random, x, z, random.uniform(2.2, 4))
        if random.random() < 0.12:
            props.building(_row(meshes, PLOTS + 1, 4), random, side, side * 48, (4, 26), random.randint(1, 3))
    if number % 5 == 2:
        props.gantry(_row(meshes, KERB, 4), random, (-4.5, 9.2), 4)
    elif random.random() < 0.4:
        props.sign(_row(meshes, KERB, 8), random, 9.4, 8)
    return meshes


TOWN = Scene(
    _town_block,
    _town_backdrop,
    speed=12,
    lanes=((-5.25, -8, 30), (-1.75, -11, 36), (5.25, 7, 24)),
    paths=((-9.8, 1.2, 14), (-8.8, -1.3, 15), (8.9, 1.3, 12), (9.8, -1.2, 13)),
    lamps=(-5.6, 5.6),
)
HIGHWAY = Scene(
    _highway_block,
    _highway_backdrop,
    speed=25,
    lanes=((-11, -22, 50), (-7.3, -28, 60), (-1.75, 30, 36), (5.25, 20, 30)),
    paths=(),
    lamps=(-2.5,),
)
