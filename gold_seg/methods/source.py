"""No adaptation: the model as it was trained."""

from torch import Tensor

from gold_seg.methods.base import Method


class SourceOnly(Method):
    name = "source"

    def adapt(self, images: Tensor) -> Tensor:
        return self.infer(images)
