"""Whether mirroring an image keeps its class. It does for animals and vehicles, and not for digits or arrows."""

import torch
from torch import Tensor

from gold_seg.core.state import Stateful

CONFIDENT, FEWEST_IMAGES, LEAST_AGREEMENT = 0.9, 16, 0.25


class MirrorCheck(Stateful):
    """`safe` holds until most of some class's confident images are taken for another class in the mirror."""

    stateful = ("safe", "seen", "kept")

    def __init__(self, classes: int, safe: bool) -> None:
        self.safe = safe
        self.seen = torch.zeros(classes, dtype=torch.long)
        self.kept = torch.zeros(classes, dtype=torch.long)

    def observe(self, logits: Tensor, mirrored_logits: Tensor) -> None:
        confidence, classes = logits.softmax(1).max(1)
        confident, same = confidence >= CONFIDENT, classes == mirrored_logits.argmax(1)
        self.seen += torch.bincount(classes[confident].cpu(), minlength=len(self.seen))
        self.kept += torch.bincount(classes[confident & same].cpu(), minlength=len(self.seen))
        self.safe = not ((self.seen >= FEWEST_IMAGES) & (self.kept < LEAST_AGREEMENT * self.seen)).any()
