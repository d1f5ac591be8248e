"""Corruptions in the spirit of CIFAR10-C's, at one strength. Each takes float32 RGB from 0 to 255."""

from collections.abc import Callable

import cv2
import numpy as np
from numpy.random import Generator


def gaussian_noise(image: np.ndarray, random: Generator) -> np.ndarray:
    return image + random.normal(0, 30, image.shape)


def impulse_noise(image: np.ndarray, random: Generator) -> np.ndarray:
    return np.where(random.random(image.shape) < 0.08, 255.0 * random.integers(0, 2, image.shape), image)


def defocus_blur(image: np.ndarray, random: Generator) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), random.uniform(0.9, 1.3))


def motion_blur(image: np.ndarray, random: Generator) -> np.ndarray:
    turn = cv2.getRotationMatrix2D((2, 2), random.uniform(0, 180), 1)
    trail = cv2.warpAffine(np.eye(5, dtype=np.float32), turn, (5, 5))
    return cv2.filter2D(image, -1, trail / trail.sum())


def fog(image: np.ndarray, random: Generator) -> np.ndarray:
    density = cv2.resize(random.uniform(0.45, 0.8, (3, 3)), image.shape[1::-1])[..., None]
    return image + (215 - image) * density


def night(image: np.ndarray, random: Generator) -> np.ndarray:
    return image * (0.26, 0.27, 0.36) + random.normal(0, 5, image.shape)


def contrast(image: np.ndarray, random: Generator) -> np.ndarray:
    mean = image.mean(axis=(0, 1))
    return mean + (image - mean) * random.uniform(0.2, 0.35)


def pixelate(image: np.ndarray, random: Generator) -> np.ndarray:
    side = int(random.integers(15, 20))
    small = cv2.resize(image, (side, side), interpolation=cv2.INTER_AREA)
    return cv2.resize(small, image.shape[1::-1], interpolation=cv2.INTER_NEAREST_EXACT)


CORRUPTIONS: dict[str, Callable[[np.ndarray, Generator], np.ndarray]] = {
    corrupt.__name__: corrupt
    for corrupt in (gaussian_noise, impulse_noise, defocus_blur, motion_blur, fog, night, contrast, pixelate)
}
