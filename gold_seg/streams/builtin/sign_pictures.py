"""Draws 32x32 pictures of road signs. No class is another's mirror image, so a flipped view keeps its label."""

from functools import cache

import cv2
import numpy as np

SIZE = 32
CLASSES = (
    *("stop", "no entry", "limit 30", "limit 80", "no overtaking"),
    *("danger", "crossroads", "signals", "ahead only", "roundabout"),
)
_FACE = 64
_RED, _WHITE, _BLUE, _BLACK = (200, 32, 36, 255), (238, 238, 232, 255), (28, 84, 180, 255), (24, 24, 26, 255)


def draw_sign(label: int, random: np.random.Generator) -> np.ndarray:
    """float32 RGB from 0 to 255: the sign at some angle, size and place, before clutter and in uneven light."""
    colours = random.uniform(30, 220, 3) + random.normal(0, 38, (4, 4, 3))
    scene = cv2.resize(colours.clip(0, 255).astype(np.uint8), (_FACE, _FACE), interpolation=cv2.INTER_CUBIC)
    for _ in range(5):
        _stroke(scene, random, int(random.integers(1, 10)))
    pose: np.ndarray = cv2.getRotationMatrix2D(
        (_FACE / 2, _FACE / 2), random.uniform(-22, 22), random.uniform(0.52, 0.98)
    )
    pose[0] = (pose[0] - (0, 0, _FACE / 2)) * random.uniform(0.7, 1) + (0, 0, _FACE / 2)  # seen from the side
    pose[:, 2] += random.uniform(-8, 8, 2)
    sign = cv2.warpAffine(_face(CLASSES[label]), pose, (_FACE, _FACE)).astype(np.float32)
    picture: np.ndarray = scene * (1 - sign[..., 3:] / 255) + sign[..., :3] * random.uniform(0.8, 1.1, 3).astype(
        np.float32
    )
    if random.random() < 0.5:  # a branch or a cable in front
        _stroke(picture, random, int(random.integers(2, 6)))
    light = cv2.resize(random.uniform(0.7, 1.15, (2, 2)), (SIZE, SIZE))[..., None]
    picture = cv2.resize(picture, (SIZE, SIZE), interpolation=cv2.INTER_AREA) * light
    return (picture + random.normal(0, 3, picture.shape)).clip(0, 255).astype(np.float32)


def _stroke(picture: np.ndarray, random: np.random.Generator, width: int) -> None:
    start, end = random.integers(-8, _FACE + 8, (2, 2)).tolist()
    cv2.line(picture, start, end, (random.uniform(20, 200) + random.uniform(-20, 50, 3)).tolist(), width)


@cache
def _face(name: str) -> np.ndarray:
    """The sign from straight ahead, as RGBA."""
    face = np.zeros((_FACE, _FACE, 4), np.uint8)

    def polygon(colour: tuple[int, ...], *corners: tuple[int, int]) -> None:
        cv2.fillConvexPoly(face, np.array(corners), colour)

    if name in ("danger", "crossroads", "signals"):
        polygon(_RED, (32, 1), (63, 57), (1, 57))
        polygon(_WHITE, (32, 13), (53, 51), (11, 51))
    elif name == "stop":
        polygon(_RED, (20, 2), (44, 2), (62, 20), (62, 44), (44, 62), (20, 62), (2, 44), (2, 20))
    else:
        cv2.circle(face, (32, 32), 30, _BLUE if name in ("ahead only", "roundabout") else _RED, -1)
    if name in ("limit 30", "limit 80", "no overtaking"):
        cv2.circle(face, (32, 32), 23, _WHITE, -1)

    match name:
        case "stop":
            letters = [
                [(17, 25), (9, 25), (9, 32), (17, 32), (17, 39), (9, 39)],
                [(21, 25), (30, 25), (26, 25), (26, 39)],
            ]
            letters += [
                [(34, 25), (42, 25), (42, 39), (34, 39), (34, 25)],
                [(47, 39), (47, 25), (55, 25), (55, 32), (47, 32)],
            ]
            cv2.polylines(face, [np.array(letter) for letter in letters], False, _WHITE, 2)
        case "no entry":
            cv2.rectangle(face, (10, 27), (54, 37), _WHITE, -1)
        case "limit 30" | "limit 80":
            reach = 110 if name == "limit 30" else 180
            for y in (26, 38):
                cv2.ellipse(face, (23, y), (6, 6), 0, -reach, reach, _BLACK, 3)
            cv2.ellipse(face, (41, 32), (6, 12), 0, 0, 360, _BLACK, 3)
        case "no overtaking":
            for x, colour in ((23, _RED), (41, _BLACK)):
                polygon(colour, (x - 4, 24), (x + 4, 24), (x + 7, 32), (x + 7, 40), (x - 7, 40), (x - 7, 32))
        case "danger":
            cv2.rectangle(face, (30, 24), (34, 40), _BLACK, -1)
            cv2.circle(face, (32, 46), 3, _BLACK, -1)
        case "crossroads":
            cv2.rectangle(face, (30, 26), (34, 48), _BLACK, -1)
            cv2.rectangle(face, (23, 37), (41, 40), _BLACK, -1)
        case "signals":
            for y, colour in ((27, _RED), (36, (230, 170, 20, 255)), (45, (20, 130, 60, 255))):
                cv2.circle(face, (32, y), 4, colour, -1)
        case "ahead only":
            polygon(_WHITE, (32, 9), (44, 28), (20, 28))
            cv2.rectangle(face, (28, 28), (36, 54), _WHITE, -1)
        case "roundabout":
            for start in (0, 120, 240):
                cv2.ellipse(face, (32, 32), (16, 16), start, 0, 80, _WHITE, 5)
    return face
