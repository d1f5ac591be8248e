"""Crops of full height, because what a pixel shows depends on how high up it is."""

import torch
from torch import Tensor

#: Some backbones take only multiples of their stride.
STRIDE = 32


def crop_width(frame_width: int, fraction: float, least: int = 2 * STRIDE) -> int:
    return min(frame_width, max(least, STRIDE * round(fraction * frame_width / STRIDE)))


def full_height_crop(images: Tensor, width: int) -> Tensor:
    left = int(torch.randint(images.shape[3] - width + 1, ()))
    return images[..., left : left + width]
