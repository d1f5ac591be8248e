"""DeYO (Lee et al., ICLR 2024): entropy on the samples that are sure, and less so once their shape is destroyed."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor

from gold_seg.core.learning.losses import entropy
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.normalization import build_statistics
from gold_seg.methods.base import Method
from gold_seg.methods.parts import TOP_LAYERS, BaselineSettings, norm_parameters_except
from gold_seg.settings import Fraction


@dataclass
class DeyoSettings(BaselineSettings):
    #: A sample is sure below this fraction of the largest entropy, log C.
    entropy_margin: Fraction = 0.5
    #: The fraction of log C at which the entropy's part of a sample's weight is 1.
    weight_margin: Fraction = 0.4
    #: The paper's PLPD threshold: how much probability a sample's class must lose when its patches are shuffled.
    least_drop: Annotated[float, Field(ge=-1, le=1)] = 0.2
    #: Patches along each side.
    patches: Annotated[int, Field(ge=2)] = 4
    #: Patterns of the parameters that stay.
    frozen: tuple[str, ...] = TOP_LAYERS


class Deyo(Method):
    name = "deyo"
    Settings = DeyoSettings
    tasks = ("classification",)

    def setup(self) -> None:
        model = self.network.model
        self.statistics = build_statistics(model, self.settings)
        self.optimizer = build_optimizer(
            self.make_trainable(norm_parameters_except(model, self.settings.frozen)), self.settings
        )

    def adapt(self, images: Tensor) -> Tensor:
        settings, logits = self.settings, self.network(images).logits
        largest, entropies = math.log(logits.shape[1]), entropy(logits)
        sure = entropies < settings.entropy_margin * largest
        if not sure.any():
            return logits
        with torch.no_grad():
            confidence, guesses = logits[sure].softmax(1).max(1)
            shuffled = self.network(shuffle_patches(images[sure], settings.patches)).logits.softmax(1)
            drops = confidence - shuffled.gather(1, guesses[:, None])[:, 0]
            weights = (settings.weight_margin * largest - entropies[sure]).exp() + drops.exp()
        if (shaped := drops > settings.least_drop).any():
            self.descend((weights * entropies[sure])[shaped].mean())
        return logits


def shuffle_patches(images: Tensor, count: int) -> Tensor:
    """Each image cut into `count` × `count` patches, in an order of its own."""
    patch = max(1, images.shape[2] // count), max(1, images.shape[3] // count)
    size = patch[0] * count, patch[1] * count
    patches = F.unfold(F.interpolate(images, size, mode="bilinear"), patch, stride=patch)
    orders = torch.rand(len(images), 1, count**2).argsort(2).to(images.device)
    shuffled = F.fold(patches.take_along_dim(orders, 2), size, patch, stride=patch)
    return F.interpolate(shuffled, images.shape[2:], mode="bilinear")
