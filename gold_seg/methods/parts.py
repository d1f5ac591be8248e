"""What several of the compared methods share."""

import math
from dataclasses import dataclass

from torch import Tensor, nn

from gold_seg.core.learning.losses import multi_view_contrastive_loss, prototype_similarity
from gold_seg.core.learning.views import strong_view
from gold_seg.core.network import Network
from gold_seg.settings import require_range


@dataclass
class ContrastSettings:
    contrastive_weight: float = 1.0
    temperature: float = 0.1
    projector_width: int = 128

    def __post_init__(self) -> None:
        require_range(self, 0, math.inf, "contrastive_weight")
        require_range(self, 1e-6, math.inf, "temperature")
        require_range(self, 1, math.inf, "projector_width")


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
