"""Weather that no setting was chosen on, over the 40 daytime frames that open CamVid's day2dusk."""

import shutil
from pathlib import Path

import cv2
import numpy as np

CLEAN_FRAMES, FRAMES_TO_FULL_STRENGTH = 40, 10


def rain(frame: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A dull sky, a wet lens and streaks."""
    drops = (random.random(frame.shape[:2]) < 0.004).astype(np.float32)
    streaks = cv2.filter2D(drops, -1, cv2.resize(np.eye(5, dtype=np.float32), (5, 21)))
    return 0.55 * cv2.GaussianBlur(frame, (0, 0), 0.9) + 0.12 + 0.22 * streaks[..., None]


def dust(frame: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Ochre haze in drifting patches."""
    clear = 0.2 + 0.25 * cv2.resize(random.random((3, 4)), frame.shape[1::-1], interpolation=cv2.INTER_CUBIC)[..., None]
    return clear * frame + (1 - clear) * np.array([0.3, 0.55, 0.72])


def sodium(frame: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Dim orange street light, with shot noise."""
    return random.poisson(600 * frame**1.5 * np.array([0.15, 0.35, 0.55]) + 3) / 600


def write_weather(drive: Path, out: Path) -> None:
    random = np.random.default_rng(0)
    for weather in (rain, dust, sodium):
        images, labels = (out / weather.__name__ / part for part in ("images", "labels"))
        for folder in (images, labels):
            folder.mkdir(parents=True, exist_ok=True)
        for index, path in enumerate(sorted((drive / "images").iterdir())[:CLEAN_FRAMES]):
            frame, strength = cv2.imread(str(path)) / 255, min(1, (index + 1) / FRAMES_TO_FULL_STRENGTH)
            changed = frame + strength * (weather(frame, random) - frame)
            name = f"{path.stem}.png"
            cv2.imwrite(str(images / name), (255 * changed.clip(0, 1)).round().astype(np.uint8))
            shutil.copyfile(drive / "labels" / name, labels / name)
