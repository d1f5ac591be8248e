"""Between a model's input and RGB in [0, 1], which the guard judges and augmentations change."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gold_seg.errors import UserError

#: Black and white in the usual inputs, narrowest first. The third is ImageNet's, and ±6 any other scaling.
USUAL_RANGES = ((0, 1), (-1, 1), (-2.12, 2.65), (-6, 6), (0, 255), (-160, 160), (0, 4095), (0, 65535))


class Pixels:
    """images · `std` + `mean` is in [0, 1]. Each has one value, or one a channel.

    With fewer than three `channels`, the first is grey. Otherwise the first three are RGB, or BGR with `bgr`.
    `peak` is white in the files that the model was made for.
    """

    def __init__(
        self,
        mean: Sequence[float] | Tensor = (0.0,),
        std: Sequence[float] | Tensor = (1.0,),
        channels: int = 3,
        bgr: bool = False,
        peak: int = 255,
    ) -> None:
        self.channels, self.bgr, self.peak = channels, bgr, peak
        self.colours = 3 if channels >= 3 else 1
        self.mean, self.std = (
            torch.as_tensor(each, dtype=torch.float).reshape(-1, 1, 1)[: self.colours] for each in (mean, std)
        )

    @staticmethod
    def given(mean: Sequence[float] | None, std: Sequence[float] | None) -> "Pixels | None":
        if (mean is None) != (std is None):
            raise UserError("Give both mean and std, or neither.")
        return None if mean is None or std is None else Pixels(mean, std)

    def to(self, device: torch.device) -> "Pixels":
        self.mean, self.std = self.mean.to(device), self.std.to(device)
        return self

    def description(self) -> dict[str, Any]:
        """For a program without PyTorch: the input is (colours in [0, 1] − mean) / std, in this order of channels."""
        mean, std = (each.flatten().expand(self.colours).tolist() for each in (self.mean, self.std))
        return {"mean": mean, "std": std, "order": "grey" if self.colours == 1 else "bgr" if self.bgr else "rgb"}

    def to_pixels(self, images: Tensor) -> Tensor:
        pixels = images[:, : self.colours] * self.std + self.mean
        return pixels.flip(1) if self.bgr and self.colours == 3 else pixels.expand(-1, 3, -1, -1)

    def from_pixels(self, pixels: Tensor, like: Tensor | None = None) -> Tensor:
        """Channels that are no colour, such as depth, come from `like`. Without it they are 0."""
        colours = pixels.mean(1, keepdim=True) if self.colours == 1 else pixels.flip(1) if self.bgr else pixels
        images = (colours - self.mean) / self.std
        if self.channels == self.colours:
            return images
        shape = len(images), self.channels - self.colours, *images.shape[2:]
        return torch.cat([images, images.new_zeros(shape) if like is None else like[:, self.colours :]], 1)


class GuessedPixels(Pixels):
    """Where nobody has said how images are scaled: by the narrowest usual range that holds them.

    `from_pixels` undoes the last `to_pixels`.
    """

    def __init__(self, channels: int = 3, bgr: bool = False) -> None:
        super().__init__(channels=channels, bgr=bgr)
        self.ranges = torch.tensor(USUAL_RANGES)

    def to(self, device: torch.device) -> Pixels:
        self.ranges = self.ranges.to(device)
        return super().to(device)

    def to_pixels(self, images: Tensor) -> Tensor:
        colours, (black, white) = images.detach()[:, : self.colours], self.ranges.unbind(1)
        # Resizing overshoots a little.
        slack = (white - black) / 10
        holds = (colours.min() >= black - slack) & (colours.max() <= white + slack)
        # TensorRT's cumulative sum takes only floats.
        first = (holds & (holds.float().cumsum(0) == 1)).float()
        span = (first * (white - black)).sum().clamp_min(1)
        self.mean, self.std = -(first * black).sum() / span, 1 / span
        return super().to_pixels(images)
