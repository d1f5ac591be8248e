"""MEMO (Zhang, Levine and Finn, NeurIPS 2022): for each image, one step on the entropy of its views' mean."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torchvision.transforms import v2

from gold_seg.core.learning.losses import entropy
from gold_seg.core.learning.optimizers import OptimizerSettings, build_optimizer
from gold_seg.core.normalization import BatchStatistics, BlendedStatistics
from gold_seg.gold.teacher import pull
from gold_seg.methods.base import Method
from gold_seg.methods.tent import CARLATTA_OPTIMIZER
from gold_seg.settings import Count, NonNegative


@dataclass
class MemoSettings(OptimizerSettings):
    views: Count = 32
    #: How many images the source's BatchNorm statistics count for, beside the one being predicted.
    prior_strength: NonNegative = 16.0


class StillAugMix(v2.AugMix):
    """AugMix without the operations that move pixels, so that views can be averaged pixel by pixel."""

    _PARTIAL_AUGMENTATION_SPACE = {
        name: v2.AugMix._PARTIAL_AUGMENTATION_SPACE[name]
        for name in ("Posterize", "Solarize", "AutoContrast", "Equalize")
    }


class Memo(Method):
    name = "memo"
    Settings = MemoSettings
    task_defaults = {
        "classification": {"optimizer": "sgd", "lr": 5e-3},
        "segmentation": {**CARLATTA_OPTIMIZER, "views": 2, "prior_strength": 9.0},
    }
    episodic = True

    def setup(self) -> None:
        model, prior = self.network.model, self.settings.prior_strength
        self.statistics = BlendedStatistics(model, 1 / (prior + 1)) if prior else BatchStatistics(model)
        self.optimizer = build_optimizer(self.make_trainable(model.parameters()), self.settings)
        self.augment = (StillAugMix if self.network.task == "segmentation" else v2.AugMix)(severity=1, all_ops=False)

    def adapt(self, images: Tensor) -> Tensor:
        assert self.statistics is not None
        self.statistics.pending.clear()
        return self.infer(images)

    def infer(self, images: Tensor) -> Tensor:
        return torch.cat([self.episode(image) for image in images.split(1)])

    @torch.enable_grad()
    def episode(self, image: Tensor) -> Tensor:
        assert self.optimizer is not None
        pixels = (self.network.to_pixels(image)[0].clamp(0, 1) * 255).round().byte()
        views = torch.stack([self.augment(pixels) for _ in range(self.settings.views)]).to(image.dtype) / 255
        log_shares = self.network(self.network.from_pixels(views)).logits.log_softmax(1)
        self.descend(entropy(log_shares.logsumexp(0, keepdim=True)).mean())
        with torch.no_grad():
            logits = self.network(image).logits
        pull(self.trained.values(), self.originals.values(), 1.0)
        self.optimizer.state.clear()
        return logits
