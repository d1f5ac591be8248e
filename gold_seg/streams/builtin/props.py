"""What stands beside the road. Each function adds one thing to a mesh. `side` is -1 on the left and 1 on the right."""

from random import Random

import numpy as np

from gold_seg.streams.builtin.mesh import FRONT, Mesh, Paint, Span, sunlit

FACADES = [(196, 172, 140), (160, 92, 72), (205, 200, 190), (140, 144, 152), (214, 186, 130), (128, 96, 84)]
FACADES += [(170, 184, 190), (200, 150, 128), (226, 216, 196)]
SHOPS = [(150, 40, 40), (36, 84, 70), (40, 62, 110), (190, 130, 40), (56, 54, 58)]
STEEL = Paint("pole", (92, 97, 102))


def building(mesh: Mesh, random: Random, side: int, x: float, z: Span, floors: int) -> None:
    """Its street wall is at `x`."""
    wall = Paint("building", [c * random.uniform(0.94, 1.06) for c in random.choice(FACADES)], 0.07)
    street, end = wall.shaded(sunlit(x)), wall.shaded(0.88)
    height, back = 4.6 + 3.1 * floors, x + side * 14
    trim = random.choice([0.7, 1.2])
    width = random.choice([0.45, 0.55, 0.8])

    def glass(lit: float) -> Paint:
        tone, on = random.uniform(0.6, 1.4), random.uniform(0.5, 1) * (random.random() < lit)
        return Paint("building", (52 * tone, 68 * tone, 86 * tone), 0.1, (int(240 * on), int(195 * on), int(115 * on)))

    mesh.front(end, (x, back), (0, height), z[0])
    mesh.front(end.shaded(trim), (x, back), (height - 0.5, height), z[0])
    mesh.side(street, x, (0, height), z)
    mesh.side(street.shaded(0.75), x, (0, 0.6), z)
    mesh.side(street.shaded(trim), x, (height - 0.5, height), z)
    edges = np.linspace(z[0] + 0.5, z[1] - 0.5, max(2, round((z[1] - z[0]) / 3)) + 1).tolist()
    step = edges[1] - edges[0]
    for floor in range(floors):
        y = 4.9 + 3.1 * floor
        mesh.side(street.shaded(trim), x, (y - 0.25, y), z)
        for start in edges[:-1]:
            mesh.side(glass(0.35), x, (y, y + 1.7), (start + step * (1 - width) / 2, start + step * (1 + width) / 2))
        for offset in (1.2, 4.2, 7.2):
            mesh.front(glass(0.3), (x + side * offset, x + side * (offset + 3 * width)), (y, y + 1.7), z[0])
    for start in edges[:-1]:
        mesh.side(glass(0.55), x, (random.choice([0.1, 0.8, 0.8]), 2.9), (start + 0.35, start + step - 0.35))
    if random.random() < 0.7:
        mesh.side(Paint("building", random.choice(SHOPS), 0.05), x, (3.05, 3.8), (z[0] + 0.6, z[1] - 0.6))
    mesh.shadow((x, x + 0.55 * height) if side < 0 else (back, back + 0.55 * height), (z[0] + 1, z[1] + 1))


def tree(mesh: Mesh, random: Random, x: float, z: float, size: float, clumps: int = 34) -> None:
    """A trunk under clumps of leaves, which are lighter towards the sun. `size` is the crown's radius."""
    leaves = Paint("vegetation", (random.uniform(58, 98), random.uniform(102, 126), random.uniform(38, 58)), 0.34)
    middle = 2.6 + size * 1.1
    mesh.front(Paint("vegetation", (78, 62, 48), 0.2), (x - 0.1 * size, x + 0.1 * size), (0, middle), z, 0.04 * size)
    mesh.disc(leaves.shaded(0.55), x, middle, z, size * 0.85, size * 0.95)
    for _ in range(clumps):
        angle, reach = random.uniform(0, 2 * np.pi), random.random() ** 0.4 * 0.9
        right, up = reach * np.cos(angle), reach * np.sin(angle)
        paint = leaves.shaded(0.9 + 0.26 * up - 0.16 * right + random.uniform(-0.14, 0.14))
        mesh.disc(paint, x + right * size, middle + up * size * 1.1, z, size * random.uniform(0.8, 1.7) / clumps**0.5)
    mesh.shadow((x - size + 2.2, x + size + 2.2), (z - size + 1, z + size + 1), rounded=True)


def wall(mesh: Mesh, random: Random, x: float, z: Span, height: float) -> None:
    stone = Paint("wall", random.choice([(168, 160, 146), (150, 146, 140), (172, 150, 122)]), 0.2).shaded(sunlit(x))
    mesh.side(stone, x, (0, height), z)
    for joint in np.arange(z[0], z[1], 2.0).tolist():
        mesh.side(stone.shaded(0.78), x, (0, height), (joint, joint + 0.14))
    mesh.side(stone.shaded(1.2), x, (height - 0.15, height), z)


def fence(mesh: Mesh, random: Random, x: float, z: Span) -> None:
    paint = Paint("fence", random.choice([(122, 86, 56), (62, 66, 70), (140, 110, 80)]), 0.1)
    height = random.uniform(1.3, 1.8)
    for start in np.arange(z[0], z[1] - 0.4, 0.6).tolist():
        mesh.side(paint.shaded(random.uniform(0.7, 1.15)), x, (0.05, height), (start, start + 0.42))
    for y in (0.35, height - 0.35):
        mesh.side(paint.shaded(0.6), x, (y, y + 0.12), z)


def guard_rail(mesh: Mesh, x: float, z: Span) -> None:
    metal = Paint("fence", (168, 172, 176), 0.05)
    for post in np.arange(z[0], z[1], 3.0).tolist():
        mesh.front(metal.shaded(0.5), (x - 0.06, x + 0.06), (0, 0.8), post)
    mesh.side(metal, x, (0.42, 0.85), z)
    mesh.side(metal.shaded(0.62), x, (0.58, 0.68), z)


def pole(mesh: Mesh, x: float, z: float, height: float, radius: float = 0.11) -> None:
    mesh.front(STEEL.shaded(0.8), (x - radius, x + radius), (0, height), z, radius / 4)
    mesh.front(STEEL.shaded(1.3), (x - radius, x - radius / 4), (0, height), z, radius / 4)
    mesh.shadow((x, x + 0.55 * height), (z, z + 0.22))


def lamp(mesh: Mesh, side: int, x: float, z: float) -> None:
    pole(mesh, x, z, 7, 0.13)
    tip = x - side * 2
    mesh.polygon(STEEL, FRONT, [(x, 6.85, z), (x, 7.02, z), (tip, 7.5, z), (tip, 7.36, z)])
    mesh.disc(STEEL, tip, 7.42, z, 0.5, 0.16)
    mesh.disc(Paint("pole", (215, 215, 205), glow=(255, 240, 190)), tip, 7.27, z, 0.42, 0.16)


def sign(mesh: Mesh, random: Random, x: float, z: float) -> None:
    pole(mesh, x, z, 2.8, 0.07)
    white, red, blue, yellow, black = (
        Paint("traffic sign", colour, glow=[channel // 5 for channel in colour])
        for colour in [(236, 236, 232), (200, 32, 36), (28, 84, 180), (240, 196, 36), (30, 30, 32)]
    )
    design = random.randrange(4)
    if design == 0:
        mesh.disc(red, x, 2.9, z, 0.62)
        mesh.disc(white, x, 2.9, z, 0.44)
        for left in (-0.24, 0.05):
            mesh.front(black, (x + left, x + left + 0.17), (2.72, 3.08), z)
    elif design == 1:
        mesh.front(blue, (x - 0.55, x + 0.55), (2.4, 3.5), z)
        mesh.front(white, (x - 0.36, x + 0.36), (2.85, 3.35), z, 0.36)
        mesh.front(white, (x - 0.1, x + 0.1), (2.52, 2.9), z)
    elif design == 2:
        mesh.polygon(yellow, FRONT, [(x, 2.3, z), (x + 0.7, 3, z), (x, 3.7, z), (x - 0.7, 3, z)])
        mesh.front(black, (x - 0.07, x + 0.07), (2.7, 3.3), z)
    else:
        mesh.front(red, (x - 0.72, x + 0.72), (2.4, 3.65), z, 0.72)
        mesh.front(white, (x - 0.42, x + 0.42), (2.57, 3.3), z, 0.42)


def traffic_lights(mesh: Mesh, side: int, x: float, z: float) -> None:
    """A mast with green lights over the road, and a red one for those on foot."""
    pole(mesh, x, z, 6, 0.14)
    mesh.front(STEEL, (x, x - side * 6), (5.65, 5.83), z)
    for centre, y, lit in [(x - side * 5.7, 4.9, 0), (x - side * 2.8, 4.9, 0), (x - side * 0.3, 2.4, 2)]:
        mesh.front(Paint("traffic light", (196, 160, 40)), (centre - 0.38, centre + 0.38), (y - 0.08, y + 1.58), z)
        mesh.front(Paint("traffic light", (28, 30, 28)), (centre - 0.29, centre + 0.29), (y, y + 1.5), z)
        for place, colour in enumerate([(40, 255, 140), (255, 190, 30), (255, 50, 40)]):
            bulb = Paint("traffic light", colour, glow=colour) if place == lit else Paint("traffic light", (54, 52, 46))
            mesh.disc(bulb, centre, y + 0.27 + 0.48 * place, z, 0.2)


def gantry(mesh: Mesh, random: Random, x: Span, z: float) -> None:
    for foot in x:
        pole(mesh, foot, z, 7, 0.2)
    mesh.front(STEEL, x, (6.5, 6.8), z)
    for left in (x[0] + 1.6, x[0] + 6.8):
        board = Paint("traffic sign", random.choice([(28, 84, 180), (20, 110, 70)]), glow=(6, 20, 30))
        white = Paint("traffic sign", (236, 236, 232), glow=(70, 70, 70))
        mesh.front(white, (left, left + 4.2), (5.6, 7.9), z)
        mesh.front(board, (left + 0.1, left + 4.1), (5.7, 7.8), z)
        for y in (6.1, 7.0):
            mesh.front(white, (left + 0.5, left + random.uniform(2, 3.7)), (y, y + 0.32), z)
