"""Computed weather over daytime frames, which are BGR in [0, 1]."""

from collections.abc import Callable

import cv2
import numpy as np

Weather = Callable[[np.ndarray, np.random.Generator], np.ndarray]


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


def fog(frame: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Thickest at the horizon, where the scene is farthest."""
    clear = np.interp(np.linspace(0, 1, len(frame)), (0, 0.5, 1), (0.45, 0.07, 0.45))[:, None, None]
    return clear * frame + (1 - clear) * 0.8


def night(frame: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A fifth of the light and less from the sky, with sensor noise."""
    light = np.interp(np.linspace(0, 1, len(frame)), (0.35, 0.5), (0.14, 0.22))[:, None, None]
    return light * frame + random.normal(0, 0.015, frame.shape)


def in_weather(image: np.ndarray, weather: Weather, strength: float, random: np.random.Generator) -> np.ndarray:
    """From 8 bits to 8 bits."""
    frame = image / 255
    changed = frame + min(1, strength) * (weather(frame, random) - frame)
    return (255 * changed.clip(0, 1)).round().astype(np.uint8)
