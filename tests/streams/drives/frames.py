"""Folders of small frames."""

import numpy as np
from PIL import Image

RGB = np.random.default_rng(0).integers(0, 256, (7, 11, 3), np.uint8)


def save(folder, *names, pixels=RGB):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / name, lossless=True)
