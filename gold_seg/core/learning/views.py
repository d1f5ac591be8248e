"""Augmented views of RGB images (N, 3, H, W) in [0, 1]. Random choices come from torch's CPU generator."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms import v2

NOISE = 0.005


@dataclass(frozen=True)
class Window:
    """A crop, perhaps mirrored, in fractions of the frame: it cuts the same place from images and coarser maps."""

    top: float = 0.0
    left: float = 0.0
    height: float = 1.0
    width: float = 1.0
    flip: bool = False

    @classmethod
    def centred(cls, side: float, flip: bool) -> "Window":
        return cls((1 - side) / 2, (1 - side) / 2, side, side, flip)

    def cut(self, maps: Tensor, size: tuple[int, ...] | None = None) -> Tensor:
        """This window of (N, K, h, w) at `size`, by default its own. What has no pixels, (N, K), passes through."""
        if maps.dim() == 2:
            return maps
        size = size or (max(1, round(maps.shape[2] * self.height)), max(1, round(maps.shape[3] * self.width)))
        across = [-self.width if self.flip else self.width, 0, 2 * self.left + self.width - 1]
        down = [0, self.height, 2 * self.top + self.height - 1]
        grid = F.affine_grid(maps.new_tensor([[across, down]]), [1, 1, *size], align_corners=False)
        return F.grid_sample(maps, grid.expand(len(maps), -1, -1, -1), padding_mode="border", align_corners=False)


def coin() -> bool:
    return bool(torch.rand(()) < 0.5)


def uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def random_crop(images: Tensor, size: tuple[int, ...]) -> Tensor:
    """One place for the batch. A side that is shorter than the crop's is taken whole."""
    for dim, side in zip((2, 3), size, strict=True):
        length = min(side, images.shape[dim])
        images = images.narrow(dim, int(torch.randint(images.shape[dim] - length + 1, ())), length)
    return images


def blur_and_noise(pixels: Tensor, blur: float = 0.5) -> Tensor:
    """The GOLD paper's augmentation, less its crop and flip. No pixel moves."""
    blurred = v2.functional.gaussian_blur(pixels, [5, 5], [uniform(0.001, blur)])
    return (blurred + NOISE * torch.randn(pixels.shape).to(pixels)).clamp(0, 1)


def shift_half_pixel(images: Tensor) -> Tensor:
    """The same picture with its pixel noise halved, so a network makes other mistakes on it."""
    return F.avg_pool2d(F.pad(images, (1, 0, 1, 0), mode="replicate"), 2, stride=1)


def jitter_colours(pixels: Tensor) -> Tensor:
    """CoTTA's colour jitter, one draw for the batch. No pixel moves."""
    functional = v2.functional
    changes = [
        (functional.adjust_brightness, 0.6, 1.4),
        (functional.adjust_contrast, 0.7, 1.3),
        (functional.adjust_saturation, 0.5, 1.5),
        (functional.adjust_hue, -0.06, 0.06),
        (functional.adjust_gamma, 0.7, 1.3),
    ]
    pixels = pixels.clamp(0, 1)
    for index in torch.randperm(len(changes)).tolist():
        change, low, high = changes[index]
        pixels = change(pixels, uniform(low, high))
    return pixels


def warp(pixels: Tensor, draws: int = 1, flip: bool = True) -> Tensor:
    """CoTTA's geometry: up to 15° of rotation, 10 % of zoom, a shift of an eighth, and a flip.

    `draws` is 1 for the same warp across the batch, or the batch size for one each.
    """
    turn, zoom, right, down, mirror = 2 * torch.rand(5, draws) - 1
    angle, side = torch.deg2rad(15 * turn), mirror.sign() if flip else 1
    cos, sin = angle.cos() / (1 + zoom / 10), angle.sin() / (1 + zoom / 10)
    theta = torch.stack([side * cos, -sin, right / 4, side * sin, cos, down / 4], 1).view(draws, 2, 3)
    grid = F.affine_grid(theta.to(pixels), [draws, *pixels.shape[1:]], align_corners=False)
    return F.grid_sample(pixels, grid.expand(len(pixels), -1, -1, -1), padding_mode="border", align_corners=False)


def strong_view(pixels: Tensor) -> Tensor:
    """CoTTA's whole augmentation for classification, which most later methods reuse."""
    return blur_and_noise(warp(jitter_colours(pixels)))
