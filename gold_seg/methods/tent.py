"""TENT (Wang et al., ICLR 2021): minimise the prediction's entropy through the norm layers."""

from dataclasses import dataclass

from torch import Tensor

from gold_seg.core.learning.losses import entropy
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.normalization import build_statistics, norm_parameters
from gold_seg.gold.teacher import pull
from gold_seg.methods.base import Method
from gold_seg.methods.parts import CropSettings, learn_and_predict

#: The optimiser of CarlaTTA's baselines.
CARLATTA_OPTIMIZER = {"optimizer": "sgd", "lr": 2.5e-4, "weight_decay": 5e-4}


@dataclass
class TentSettings(CropSettings):
    #: Go back to the source after each prediction. That makes sense only with `crops`.
    forget: bool = False


class Tent(Method):
    name = "tent"
    Settings = TentSettings
    task_defaults = {"segmentation": CARLATTA_OPTIMIZER}

    def setup(self) -> None:
        self.statistics = build_statistics(self.network.model, self.settings)
        self.optimizer = build_optimizer(self.make_trainable(norm_parameters(self.network.model)), self.settings)

    def adapt(self, images: Tensor) -> Tensor:
        logits = learn_and_predict(self, images, self.learn)
        if self.optimizer and getattr(self.settings, "forget", False):
            pull(self.trained.values(), self.originals.values(), 1.0)
            self.optimizer.state.clear()
        return logits

    def learn(self, images: Tensor) -> Tensor:
        logits = self.network(images).logits
        self.descend(entropy(logits).mean())
        return logits
