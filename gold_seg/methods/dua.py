"""DUA (Mirza et al., CVPR 2022): BatchNorm's running statistics follow the stream, at a rate that decays."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.learning.views import coin, random_crop
from gold_seg.core.normalization import Statistics, is_single_value
from gold_seg.core.statistics.moments import Moments, source_moments
from gold_seg.methods.base import Method
from gold_seg.settings import CountOrZero, Fraction


@dataclass
class DuaSettings:
    #: Step t has the rate `first_rate` · `decay`^t + `least_rate`.
    first_rate: Fraction = 0.1
    decay: Fraction = 0.94
    least_rate: Fraction = 0.005
    #: The statistics come from this many shifted, mirrored and turned views of one image, or with 0 from the batch.
    views: CountOrZero = 64


class TrainedStatistics(Statistics):
    """With a `rate`, a pass is BatchNorm's in training. Without one, it uses the running statistics."""

    rate: float | None = None

    def moments_for(self, name: str, layer: _BatchNorm, inputs: Tensor) -> Moments | None:
        if self.rate is not None and not is_single_value(inputs):
            mean, variance = self.current.get(name) or source_moments(layer)
            self.current[name] = mean.clone(), variance.clone()
        return self.current.get(name)

    def training_momentum(self) -> float | None:
        return self.rate


class Dua(Method):
    name = "dua"
    Settings = DuaSettings
    task_defaults = {"segmentation": {"views": 0}}
    statistics: TrainedStatistics

    def setup(self) -> None:
        self.statistics = TrainedStatistics(self.network.model)

    def adapt(self, images: Tensor) -> Tensor:
        settings, logits = self.settings, self.infer(images)
        self.statistics.rate = min(1, settings.first_rate * settings.decay ** (self.steps + 1) + settings.least_rate)
        try:
            self.network(self.augmented(images[:1]) if settings.views else images)
        finally:
            self.statistics.rate = None
        return logits

    def augmented(self, image: Tensor) -> Tensor:
        side = min(image.shape[2:])
        padded = F.pad(self.network.to_pixels(image), [side // 8] * 4)
        crops = (random_crop(padded, (side, side)) for _ in range(self.settings.views))
        views = [(crop.flip(3) if coin() else crop).rot90(int(torch.randint(4, ())), (2, 3)) for crop in crops]
        return self.network.from_pixels(torch.cat(views))
