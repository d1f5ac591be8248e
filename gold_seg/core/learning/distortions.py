"""Random changes of light, air and camera, from which a calibration learns what a shift does to the statistics."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms.v2.functional import gaussian_blur

#: The chance of each kind in one distortion.
CHANCE = 0.45
#: The range of a class's mean brightness in `relit`.
DIMMEST, BRIGHTEST = 0.012, 0.24


def distort(pixels: Tensor) -> Tensor:
    """A random few kinds, at least one, on images (N, C, H, W) in [0, 1]. Draws come from torch's CPU generator."""
    chosen = torch.rand(len(KINDS)) < CHANCE
    chosen[torch.randint(len(KINDS), ())] = True
    for kind, wanted in zip(KINDS, chosen.tolist(), strict=True):
        pixels = kind(pixels).clamp(0, 1) if wanted else pixels
    return pixels


def distort_otherwise(pixels: Tensor) -> Tensor:
    """With one more kind, which `distort` never shows, to judge what has been learnt."""
    return distort(ASIDE[torch.randint(len(ASIDE), ())](pixels).clamp(0, 1))


def relit(pixels: Tensor, probabilities: Tensor) -> Tensor:
    """Each class in a dim light of its own. At night the sky is darker than the road, as in no change of exposure."""
    shares = F.interpolate(probabilities, pixels.shape[2:], mode="bilinear")
    own = (shares * pixels.mean(1, keepdim=True)).sum((2, 3), keepdim=True) / (shares.sum((2, 3), keepdim=True) + 1e-3)
    wanted = (DIMMEST * (BRIGHTEST / DIMMEST) ** torch.rand(own.shape)).to(pixels)
    gain = (shares * (wanted / (own + 0.02)).log()).sum(1, keepdim=True).exp() * _tint(pixels, 0.25)
    return (pixels * gain + 0.004 * torch.randn(pixels.shape).to(pixels)).clamp(0, 1)


def _between(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def _factor(low: float, high: float) -> float:
    return math.exp(_between(math.log(low), math.log(high)))


def _field(pixels: Tensor) -> Tensor:
    """A smooth random map in [0, 1]."""
    return F.interpolate(torch.rand(1, 1, 4, 3).to(pixels), pixels.shape[2:], mode="bilinear", align_corners=True)


def _tint(pixels: Tensor, strength: float) -> Tensor:
    return (strength * torch.randn(1, pixels.shape[1], 1, 1)).exp().to(pixels)


def _height(pixels: Tensor) -> Tensor:
    """1 in the top row, and 0 in the bottom one."""
    return torch.linspace(1, 0, pixels.shape[2]).to(pixels)[:, None]


def _saturation(pixels: Tensor) -> Tensor:
    return pixels.mean(1, keepdim=True).lerp(pixels, _factor(0.3, 2.5))


def _gamma(pixels: Tensor) -> Tensor:
    return pixels ** _factor(0.5, 2.2)


def _gain(pixels: Tensor) -> Tensor:
    return pixels * _factor(0.12, 2.2)


def _uneven_light(pixels: Tensor) -> Tensor:
    slope = _between(-1.5, 1.0) * (_height(pixels) - 0.5)
    return pixels * (_between(0, 2) * (_field(pixels) - 0.5) + slope).exp()


def _colour_cast(pixels: Tensor) -> Tensor:
    return pixels * _tint(pixels, 0.18)


def _haze(pixels: Tensor) -> Tensor:
    """By Koschmieder's law, on a ground that comes nearer below the horizon."""
    below = (1 - _height(pixels) - _between(0.35, 0.65)).clamp_min(0)
    thickness = 1 - torch.exp(-_factor(0.2, 2.5) * (0.6 + 0.8 * _field(pixels)) / (1 + 8 * below))
    return pixels + thickness * (_between(0.4, 0.9) * _tint(pixels, 0.05) - pixels)


def _focus(pixels: Tensor) -> Tensor:
    """Mostly blur, and sometimes a camera that sharpens."""
    if min(pixels.shape[2:]) <= 4:
        return pixels
    sigma = _between(0.5, 1.8)
    blurred = gaussian_blur(gaussian_blur(pixels, [9, 1], sigma), [1, 9], sigma)
    return blurred if _between(0, 1) < 0.75 else pixels + _between(0.3, 1.2) * (pixels - blurred)


def _noise(pixels: Tensor) -> Tensor:
    return pixels + _factor(0.003, 0.04) * torch.randn(pixels.shape).to(pixels)


def _tone_curve(pixels: Tensor) -> Tensor:
    return pixels.lerp(pixels.square() * (3 - 2 * pixels), _between(-1.0, 1.0))


def _glare(pixels: Tensor) -> Tensor:
    return pixels + _between(0.2, 0.6) * _field(pixels) ** 3


ASIDE = (_tone_curve, _glare)
KINDS: tuple[Callable[[Tensor], Tensor], ...] = (
    _saturation,
    _gamma,
    _gain,
    _uneven_light,
    _colour_cast,
    _haze,
    _focus,
    _noise,
)
