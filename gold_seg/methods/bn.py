"""BatchNorm on each batch's own statistics (Nado et al., 2020; Schneider et al., NeurIPS 2020)."""

from torch import Tensor

from gold_seg.core.normalization import BatchStatistics
from gold_seg.methods.base import Method


class BatchNormOnly(Method):
    name = "bn"

    def setup(self) -> None:
        self.statistics = BatchStatistics(self.network.model)

    def adapt(self, images: Tensor) -> Tensor:
        return self.infer(images)
