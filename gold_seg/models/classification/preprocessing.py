"""What a classifier's weights expect of an image. It travels with them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor


@dataclass(frozen=True)
class Preprocessing:
    """`mean` and `std` apply to RGB in [0, 1]. With no `size` (H, W), images keep their own. The rest is timm's."""

    mean: tuple[float, ...] = (0.0, 0.0, 0.0)
    std: tuple[float, ...] = (1.0, 1.0, 1.0)
    size: tuple[int, int] | None = None
    crop_pct: float = 1.0
    crop_mode: str = "center"
    interpolation: str = "bilinear"

    def fit(self, image: np.ndarray) -> np.ndarray:
        """Resize and crop uint8 (H, W, 3). What has the size already stays: ImageNet-C was cropped when it was made."""
        if self.size is None or image.shape[:2] == self.size:
            return image
        return self._resize(Image.fromarray(image)).permute(1, 2, 0).numpy()

    @cached_property
    def _resize(self) -> Callable[[Image.Image], Tensor]:
        from timm.data.transforms_factory import transforms_imagenet_eval

        assert self.size is not None
        return transforms_imagenet_eval(
            self.size,
            crop_pct=self.crop_pct,
            crop_mode=self.crop_mode,
            interpolation=self.interpolation,
            mean=self.mean,
            normalize=False,
        )


class ProcessorPreprocessing(Preprocessing):
    """An image processor of the transformers library resizes and crops."""

    def __init__(self, processor: Any, mean: tuple[float, ...], std: tuple[float, ...]) -> None:
        self.processor = processor
        sizes = {tuple(self._resize(Image.new("RGB", size)).shape[1:]) for size in ((64, 48), (48, 64))}
        height, width = min(sizes)
        super().__init__(mean, std, (height, width) if len(sizes) == 1 else None, crop_mode=type(processor).__name__)

    def fit(self, image: np.ndarray) -> np.ndarray:
        return self._resize(Image.fromarray(image)).permute(1, 2, 0).numpy()

    @property
    def _resize(self) -> Callable[[Image.Image], Tensor]:
        options = {"do_rescale": False, "do_normalize": False, "return_tensors": "pt"}
        return lambda image: self.processor(images=image, **options)["pixel_values"][0].float().round().byte()
