"""What moves: vehicles and people. Each is built at z = 0, and moved along the road as a whole."""

from functools import lru_cache
from random import Random

from gold_seg.streams.builtin.mesh import EYE_X, FRONT, SIDE, Mesh, Paint, facing, sunlit

BODIES = [(178, 34, 36), (32, 66, 140), (224, 224, 226), (44, 46, 52), (150, 156, 164), (226, 178, 40), (40, 104, 92)]
CLOTHES = [(190, 50, 50), (44, 84, 160), (226, 222, 210), (46, 48, 56), (220, 160, 50), (150, 70, 140), (60, 130, 130)]
SKINS = [(226, 180, 150), (180, 126, 92), (112, 76, 56)]
GLASS, RUBBER = Paint("vehicle", (40, 54, 68)), Paint("vehicle", (20, 20, 22))
HEADLIGHT = Paint("vehicle", (235, 235, 220), glow=(255, 255, 235))
TAIL_LIGHT = Paint("vehicle", (170, 20, 20), glow=(255, 36, 24))


@lru_cache(maxsize=128)
def vehicle(key: str, x: float, oncoming: bool) -> Mesh:
    """A car, a van or a lorry in the lane at `x`."""
    random = Random(key)
    mesh = Mesh(abs(x - EYE_X))
    body = Paint("vehicle", [c * random.uniform(0.9, 1.1) for c in random.choice(BODIES)])
    half, length, waist, roof = random.choice(
        [(0.9, 4.3, 0.95, 1.45)] * 3 + [(0.95, 4.6, 1.1, 1.75)] * 2 + [(1.0, 5.2, 1.25, 2.2), (1.2, 7.5, 1.6, 3.1)]
    )
    left, right = x - half, x + half
    inner = facing((left, right))
    mesh.shadow((left - 0.1, right + 0.5 * roof), (-0.3, length + 0.3))
    mesh.shadow((left - 0.1, right + 0.1), (-0.5, length))
    for wheel in (left + 0.02, right - 0.32):
        mesh.front(RUBBER, (wheel, wheel + 0.3), (0, 0.5), 0.45)
    mesh.front(RUBBER, (left + 0.1, right - 0.1), (0.17, 0.5), 0.3)
    mesh.box(body, (left, right), (0.3, waist), (0, length))

    # The cabin leans in from the waist to the roof. A tall one starts at the bumper.
    tall = roof > 2
    near, far, lean = (0.0, length, 0.06) if tall else (1.1 if oncoming else 0.5, length - 0.8, 0.2)
    slope = 0.0 if tall else 0.55

    def end(paint: Paint, inset: float, low: float, high: float) -> None:
        rows = [(inset + lean * t, waist + (roof - waist) * t, near + slope * t) for t in (low, high)]
        corners = [(left + d, y, z) for d, y, z in rows] + [(right - d, y, z) for d, y, z in rows[::-1]]
        mesh.polygon(paint, FRONT, corners)

    def flank(paint: Paint, edge: float, start: float, stop: float, low: float, high: float) -> None:
        inward = lean if edge == left else -lean
        rows = [(edge + inward * t, waist + (roof - waist) * t, t) for t in (low, high)]
        reach = [(near + slope * t, far - near - 2 * slope * t) for _, _, t in rows]
        ends = [
            [(a, y, z + span * part) for (a, y, _), (z, span) in zip(rows, reach, strict=True)]
            for part in (start, stop)
        ]
        mesh.polygon(paint, SIDE, ends[0] + ends[1][::-1])

    if inner is not None:
        flank(body.shaded(sunlit(inner)), inner, 0, 1, 0, 1)
        for start in (0.06, 0.53):
            flank(GLASS, inner, start, start + 0.41, 0.1, 0.65 if tall else 0.85)
        for axle in (0.85, length - 0.85):
            for paint, r in ((RUBBER, 0.37), (Paint("vehicle", (150, 152, 156)), 0.19)):
                ring = [(1, 0.4), (0.4, 1), (-0.4, 1), (-1, 0.4), (-1, -0.4), (-0.4, -1), (0.4, -1), (1, -0.4)]
                mesh.polygon(paint, SIDE, [(inner, 0.37 + r * a, axle + r * b) for a, b in ring])
    end(body.shaded(0.98), 0, 0, 1)
    end(GLASS, 0.1, 0.1, 0.7 if tall else 0.86)
    end(GLASS.shaded(1.7), 0.1, 0.5, 0.7 if tall else 0.86)
    mesh.front(body.shaded(0.5), (left, right), (0.28, 0.48), 0)
    if oncoming:
        mesh.front(RUBBER, (x - 0.42, x + 0.42), (0.58, waist - 0.14), 0)
    mesh.front(Paint("vehicle", (220, 220, 205)), (x - 0.25, x + 0.25), (0.44, 0.57), 0)
    for lamp in (left + 0.26, right - 0.26):
        mesh.disc(HEADLIGHT if oncoming else TAIL_LIGHT, lamp, waist - 0.2, 0, 0.23, 0.11)
    return mesh


@lru_cache(maxsize=256)
def person(key: str, x: float, step: int) -> Mesh:
    """Someone on the pavement at `x`, in one of the four steps of a walk."""
    random = Random(key)
    mesh = Mesh(abs(x - EYE_X))
    tall = random.uniform(1.0, 1.15)
    coat, skin = Paint("person", random.choice(CLOTHES)), Paint("person", random.choice(SKINS))
    trousers = Paint("person", random.choice([(40, 52, 84), (36, 36, 40), (110, 96, 76)]))
    swing = (0, 1, 0, -1)[step]
    for limb in (-1, 1):
        lift, hip, arm = 0.14 * max(0, limb * swing), x + limb * 0.12, x + limb * 0.3
        mesh.front(trousers.shaded(1 - lift), (hip - 0.08, hip + 0.08), (lift, 0.9 * tall), 0, -0.03)
        mesh.front(coat.shaded(0.78), (arm - 0.06, arm + 0.06), (0.85 * tall + lift, 1.42 * tall), 0)
        mesh.disc(skin, arm, 0.82 * tall + lift, 0, 0.06)
    mesh.front(coat, (x - 0.22, x + 0.22), (0.84 * tall, 1.47 * tall), 0, -0.04)
    mesh.disc(Paint("person", random.choice([(40, 30, 24), (130, 96, 50)])), x, 1.64 * tall, 0, 0.14, 0.15)
    mesh.disc(skin, x, 1.57 * tall, 0, 0.115, 0.13)
    mesh.shadow((x - 0.2, x + 1), (-0.1, 0.4), rounded=True)
    return mesh
