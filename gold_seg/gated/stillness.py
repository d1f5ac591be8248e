"""What never moves, such as a bonnet, a black border or a burnt-in clock, says nothing about the light or the air."""

import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.statistics.moments import Moments, subsampled

GRID = 64, 96
PIXELS = GRID[0] * GRID[1]
#: A pixel's mean and variance are over about this many frames, and tell nothing before the second number.
MEMORY, FEWEST_FRAMES = 30, 3
#: If more of the frame is still, it is the camera that stands, and all pixels count.
LARGEST_SHARE = 0.6
#: A still pixel takes this many around it along.
REACH = 2


class Stillness:
    """The state holds, on a grid, each pixel's mean and variance over time and whether it is still, then the frames."""

    size = 3 * PIXELS + 1

    def __init__(self, below: float) -> None:
        self.below = below

    def step(self, state: Tensor, images: Tensor) -> Tensor:
        """A state (S,) follows the last image, and a state (N, S) has a row for each."""
        mean, variance, _, frames = state.split(PIXELS, -1)
        sampled = F.interpolate(images if state.dim() == 2 else images[-1:], GRID)
        change = sampled.float().mean(1).reshape(mean.shape) - mean
        frames = (frames + 1).clamp_max(MEMORY)
        step = change / frames
        variance = (variance + step * change) * (1 - 1 / frames)
        # Over a few frames much of a scene varies little, so at first a pixel must stand all but exactly.
        limit = (frames * (self.below / MEMORY)).square()
        still = (variance < limit * variance.mean(-1, keepdim=True)) & (frames >= FEWEST_FRAMES)
        # A convolution spreads an edge, and a clock's digits have the scene between them.
        widened = F.max_pool2d(still.float().reshape(-1, 1, *GRID), REACH * 2 + 1, 1, REACH).reshape(mean.shape)
        widened = widened * (widened.mean(-1, keepdim=True) < LARGEST_SHARE)
        return torch.cat([mean + step, variance, widened, frames], -1)

    def still(self, state: Tensor) -> Tensor:
        return state[..., 2 * PIXELS : 3 * PIXELS]

    def moving(self, state: Tensor) -> Tensor:
        """(N or 1, 1, *GRID): 1 for the pixels that count, and 0 for the others."""
        return 1 - self.still(state).reshape(-1, 1, *GRID)


def masked_moments(maps: Tensor, moving: Tensor) -> Moments:
    """Each is (N, C), over the `moving` pixels of N cameras. Row i of `maps` is camera i % N."""
    maps = subsampled(maps.detach()).float()
    weights = F.interpolate(moving, maps.shape[2:], mode="bilinear").flatten(2) + 1e-6
    samples, weights = maps.flatten(2), weights / weights.sum(2, keepdim=True)
    if (repeats := len(maps) // len(moving)) > 1:
        samples = samples.unflatten(0, (repeats, -1)).movedim(0, 2).flatten(2)
        weights = weights.repeat(1, 1, repeats) / repeats
    mean = (samples * weights).sum(2, keepdim=True)
    return mean.flatten(1), ((samples - mean).square() * weights).sum(2)
