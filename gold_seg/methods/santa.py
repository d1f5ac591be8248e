"""SANTA (Chakrabarty, Sreenivas and Biswas, TMLR 2023): the source model anchors, and source prototypes align."""

from dataclasses import dataclass

from torch import Tensor

from gold_seg.core.learning.losses import cross_entropy
from gold_seg.core.learning.optimizers import build_optimizer
from gold_seg.core.normalization import build_statistics, norm_parameters
from gold_seg.methods.base import Method
from gold_seg.methods.parts import BaselineSettings, ContrastSettings, PrototypeContrast, strongly_augmented


@dataclass
class SantaSettings(ContrastSettings, BaselineSettings):
    pass


class Santa(Method):
    name = "santa"
    takes_source_images = True
    takes_prototypes = True
    Settings = SantaSettings
    tasks = ("classification",)
    stateful = ("contrast",)

    def setup(self) -> None:
        self.contrast = PrototypeContrast(self.prototypes(), self.settings)
        self.statistics = build_statistics(self.network.model, self.settings)
        parameters = self.make_trainable(norm_parameters(self.network.model))
        self.optimizer = build_optimizer(parameters, self.settings)
        self.optimizer.add_param_group({"params": self.contrast.parameters()})

    def adapt(self, images: Tensor) -> Tensor:
        plain = self.network(images)
        view = self.network(strongly_augmented(self.network, images))
        with self.source_weights():
            anchor = self.network(images).logits
        # The reverse of the usual order: the student's probabilities weigh the anchor's log-probabilities.
        anchoring = (cross_entropy(anchor, plain.logits) + cross_entropy(anchor, view.logits)).mean() / 2
        self.descend(anchoring + self.contrast(plain.features, view.features))
        return plain.logits
