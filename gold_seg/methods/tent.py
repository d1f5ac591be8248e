"""TENT (Wang et al., ICLR 2021): minimise the prediction's entropy through the norm layers, without resets."""

from torch import Tensor

from gold_seg.core.learning.losses import entropy
from gold_seg.core.learning.optimizers import OptimizerSettings, build_optimizer
from gold_seg.core.normalization import BatchStatistics, norm_parameters
from gold_seg.methods.base import Method

#: The optimiser of CarlaTTA's baselines.
CARLATTA_OPTIMIZER = {"optimizer": "sgd", "lr": 2.5e-4, "weight_decay": 5e-4}


class Tent(Method):
    name = "tent"
    Settings = OptimizerSettings
    task_defaults = {"segmentation": CARLATTA_OPTIMIZER}

    def setup(self) -> None:
        self.statistics = BatchStatistics(self.network.model)
        self.optimizer = build_optimizer(self.train(norm_parameters(self.network.model)), self.settings)

    def adapt(self, images: Tensor) -> Tensor:
        logits = self.network(images).logits
        self.descend(entropy(logits).mean())
        return logits
