"""What is known of the source domain: labelled images, their class prototypes, or a calibration."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gold_seg.core.classifier import as_samples
from gold_seg.core.network import Network
from gold_seg.core.statistics.correction import Correction

Batch = tuple[Tensor, Tensor]


@dataclass
class SourceImages:
    """`load` turns indices below `count` into images, as the network takes them, and labels, on its device."""

    count: int
    load: Callable[[Sequence[int]], Batch]

    def sample(self, size: int) -> Batch:
        return self.load(torch.randperm(self.count)[:size].tolist())

    def batches(self, size: int) -> Iterator[Batch]:
        for start in range(0, self.count, size):
            yield self.load(range(start, min(start + size, self.count)))


@dataclass
class Source:
    images: SourceImages | None = None
    prototypes: Tensor | None = None
    calibration: Correction | None = None


@torch.no_grad()
def class_prototypes(network: Network, batches: Iterable[Batch]) -> Tensor:
    """Each class's mean feature, (C, L), and zeros for a class that never occurs. Other labels are ignored."""
    classes = network.classifier.classes
    sums = torch.zeros(classes, network.classifier.width, device=network.device)
    counts = torch.zeros(classes, device=network.device)
    for images, labels in batches:
        features = network(images).features
        if features.dim() == 4:
            labels = torch.nn.functional.interpolate(labels[:, None].float(), features.shape[2:], mode="nearest-exact")
        labels = labels.flatten().long()
        known = labels < classes
        sums.index_add_(0, labels[known], as_samples(features)[known].float())
        counts += torch.bincount(labels[known], minlength=classes)
    return sums / counts.clamp_min(1)[:, None]
