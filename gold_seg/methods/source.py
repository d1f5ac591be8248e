"""No adaptation: the model as it was trained."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gold_seg.methods.base import Method


@dataclass
class MirrorSettings:
    #: Average the logits with those of the mirrored image, at the cost of a second pass.
    mirror: bool = False


class SourceOnly(Method):
    name = "source"
    Settings: ClassVar[type] = MirrorSettings

    def compile(self) -> None:
        if self.name != "source":
            super().compile()
        vars(self)["infer"] = torch.compile(torch.no_grad()(self.infer), dynamic=False)

    def adapt(self, images: Tensor) -> Tensor:
        return self.infer(images)

    def infer(self, images: Tensor) -> Tensor:
        logits = super().infer(images)
        if not getattr(self.settings, "mirror", False):
            return logits
        mirrored = super().infer(images.flip(3))
        return (logits + (mirrored.flip(3) if mirrored.dim() == 4 else mirrored)) / 2
