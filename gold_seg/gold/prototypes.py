"""Source prototypes, each a class's mean feature, and the contrastive loss that draws features toward them."""

from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.classifier import as_samples
from gold_seg.core.network import Network

LabelledBatch = tuple[Tensor, Tensor]


@torch.no_grad()
def class_prototypes(network: Network, batches: Iterable[LabelledBatch]) -> Tensor:
    """Each class's mean feature, (C, L), and zeros for a class that never occurs. Other labels are ignored."""
    classes = network.classifier.classes
    sums = torch.zeros(classes, network.classifier.width, device=network.device)
    counts = torch.zeros(classes, device=network.device)
    for images, labels in batches:
        features = network(images).features
        if features.dim() == 4:
            labels = F.interpolate(labels[:, None].float(), features.shape[2:], mode="nearest-exact")
        labels = labels.flatten().long()
        known = labels < classes
        sums.index_add_(0, labels[known], as_samples(features)[known].float())
        counts += torch.bincount(labels[known], minlength=classes)
    return sums / counts.clamp_min(1)[:, None]


def prototype_similarity(features: Tensor, prototypes: Tensor) -> Tensor:
    """Cosines (N, C, ...) between features (N, L, ...) and prototypes (C, L)."""
    products = as_samples(features) @ F.normalize(prototypes, dim=1).T
    cosines = products / as_samples(features).norm(dim=1, keepdim=True).clamp_min(1e-12)
    return cosines.reshape(len(features), *features.shape[2:], -1).movedim(-1, 1)


def prototype_loss(similarity: Tensor, nearest: Tensor, temperature: float) -> Tensor:
    """InfoNCE toward the prototype `nearest` (N, ...), from `prototype_similarity`."""
    return F.cross_entropy(as_samples(similarity) / temperature, nearest.flatten(), reduction="none").view_as(nearest)
