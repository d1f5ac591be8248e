"""What several of the compared methods share."""

from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from gold_seg.core.learning.losses import multi_view_contrastive_loss
from gold_seg.core.learning.optimizers import OptimizerSettings
from gold_seg.core.learning.views import random_crop, strong_view
from gold_seg.core.network import Network
from gold_seg.core.normalization import StatisticsSettings, norm_parameters
from gold_seg.errors import UserError
from gold_seg.gold.prototypes import prototype_similarity
from gold_seg.methods.base import Method
from gold_seg.settings import Count, CountOrZero, NonNegative, Positive

#: Patterns of the parameters in the top layers of a ResNet or a ViT-B.
TOP_LAYERS = ("*layer4.*", "*blocks.9.*", "*blocks.1[01].*", "norm.*")


@dataclass
class BaselineSettings(OptimizerSettings, StatisticsSettings):
    pass


@dataclass(kw_only=True)
class CropSettings(BaselineSettings):
    #: With any, a step is on this many random crops, and the frame is predicted after it, as in CarlaTTA's code.
    crops: CountOrZero = 0
    #: Height and width. A smaller frame is taken whole.
    crop_size: tuple[int, ...] = (512, 1024)

    def __post_init__(self) -> None:
        if len(self.crop_size) != 2 or min(self.crop_size) < 1:
            raise UserError(f"The setting crop_size must be a height and a width, not {self.crop_size}.")


def learn_and_predict(method: Method, images: Tensor, learn: Callable[[Tensor], Tensor]) -> Tensor:
    """`learn` returns its input's logits from before its step. Those are the prediction, unless it steps on crops."""
    settings, statistics = method.settings, method.statistics
    if not isinstance(settings, CropSettings) or not settings.crops:
        return learn(images)
    assert statistics is not None
    statistics.pending.clear()
    learn(torch.cat([random_crop(images, settings.crop_size) for _ in range(settings.crops)]))
    statistics.expect_batch()
    with torch.no_grad():
        return method.infer(images)


def norm_parameters_except(model: nn.Module, patterns: tuple[str, ...]) -> set[nn.Parameter]:
    left = {each for name, each in model.named_parameters() if any(fnmatchcase(name, p) for p in patterns)}
    return set(norm_parameters(model)) - left


@dataclass
class ContrastSettings:
    contrastive_weight: NonNegative = 1.0
    temperature: Positive = 0.1
    projector_width: Count = 128


class PrototypeContrast(nn.Module):
    """RMT's loss: through a projector, a sample, its view and its nearest source prototype attract each other."""

    prototypes: Tensor

    def __init__(self, prototypes: Tensor, settings: ContrastSettings) -> None:
        super().__init__()
        self.settings = settings
        width = settings.projector_width
        self.projector = nn.Sequential(nn.Linear(prototypes.shape[1], width), nn.ReLU(), nn.Linear(width, width))
        self.register_buffer("prototypes", prototypes.clone())
        self.to(prototypes.device)

    def forward(self, features: Tensor, view_features: Tensor) -> Tensor:
        nearest = self.prototypes[prototype_similarity(features.detach(), self.prototypes).argmax(1)]
        views = [self.projector(each) for each in (nearest, features, view_features)]
        return self.settings.contrastive_weight * multi_view_contrastive_loss(views, self.settings.temperature)


def strongly_augmented(network: Network, images: Tensor) -> Tensor:
    return network.from_pixels(strong_view(network.to_pixels(images)))
