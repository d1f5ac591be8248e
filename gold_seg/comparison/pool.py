"""Pixels sorted into cells by what each model calls them: every cell's exact size, and a fair sample of its pixels."""

from typing import Any

import cv2
import numpy as np

#: The columns of a pool's pixels. A cell is the model's class times the number of classes, plus the candidate's.
ID, CELL, DRIVE, POSITION, X, Y = range(6)
#: A frame offers one pixel of each square of this side.
GRID = 3
FIRST_ID, IDS = 10**14, 9 * 10**14


class Pool:
    """Each pixel gets a random id, and a cell keeps those with the lowest. So pools can be joined in any order."""

    def __init__(self, classes: int) -> None:
        self.classes, self.most = classes, kept_of_a_cell(classes)
        self.sizes, self.limits = np.zeros(classes**2, np.int64), np.ones(classes**2)
        self.pixels = [np.zeros((0, 6), np.int64)]

    def add(self, drive: int, position: int, seed: int, image: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """`cells` (H, W) has each pixel's. Returns their sizes, (C, C)."""
        sizes, random = np.bincount(cells.ravel(), minlength=len(self.sizes)), np.random.default_rng(seed)
        self.sizes += sizes
        top, left = random.integers(GRID, size=2)
        offered = cells[top::GRID, left::GRID]
        keys = random.random(offered.shape)
        # Twice the keys that a cell of this size needs, which spares sorting the whole of the first frames.
        self.limits = np.minimum(self.limits, 2 * self.most * GRID**2 / np.maximum(self.sizes, 1))
        rows, columns = np.nonzero(keys < self.limits[offered])
        ids = FIRST_ID + (keys[rows, columns] * IDS).astype(np.int64)
        x, y = _off_edges(image, cells, left + GRID * columns, top + GRID * rows)
        self.pixels.append(np.stack(np.broadcast_arrays(ids, cells[y, x], drive, position, x, y), 1))
        if len(self.pixels) > 32:
            self.pixels = [lowest(np.concatenate(self.pixels), self.most)]
        return sizes.reshape(self.classes, -1)

    def finish(self) -> dict[str, Any]:
        return {"cells": self.sizes.reshape(self.classes, -1), "pixels": lowest(np.concatenate(self.pixels), self.most)}


def kept_of_a_cell(classes: int) -> int:
    return max(64, 4000 // classes)


def lowest(pixels: np.ndarray, most: int) -> np.ndarray:
    """Of each cell the `most` lowest ids, in the order of the cells."""
    pixels = pixels[np.lexsort((pixels[:, ID], pixels[:, CELL]))]
    return pixels[ranks(pixels[:, CELL]) < most]


def ranks(cells: np.ndarray) -> np.ndarray:
    """Each pixel's place in its cell, for `cells` that rise."""
    return np.arange(len(cells)) - np.searchsorted(cells, cells)


def disputed(cells: np.ndarray) -> np.ndarray:
    """From sizes (C, C) to the pixels that one model alone gives each class."""
    return cells.sum(0) + cells.sum(1) - 2 * cells.diagonal()


def _off_edges(image: np.ndarray, cells: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel moves to its neighbour in the same cell where the picture is flattest, which is the easiest to tell.

    It goes no further, because the models' errors lie along edges, and must stay in the sample.
    """
    edges = cv2.morphologyEx(np.ascontiguousarray(image[..., 1]), cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    down, across = np.array(np.meshgrid([0, -1, 1], [0, -1, 1])).reshape(2, -1, 1)
    rows, columns = (y + down).clip(0, cells.shape[0] - 1), (x + across).clip(0, cells.shape[1] - 1)
    best = (edges[rows, columns] + 256 * (cells[rows, columns] != cells[y, x])).argmin(0), np.arange(len(x))
    return columns[best], rows[best]
