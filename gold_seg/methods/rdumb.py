"""RDumb (Press et al., NeurIPS 2023): EATA without its Fisher term, sent back to the source at fixed intervals."""

from dataclasses import dataclass

from torch import Tensor

from gold_seg.gold.teacher import pull
from gold_seg.methods.eata import Eata, EataSettings
from gold_seg.settings import Count, NonNegative


@dataclass
class RdumbSettings(EataSettings):
    fisher_weight: NonNegative = 0.0
    #: In batches.
    reset_every: Count = 1000


class Rdumb(Eata):
    name = "rdumb"
    takes_source_images = False
    Settings = RdumbSettings

    def adapt(self, images: Tensor) -> Tensor:
        assert self.optimizer is not None
        logits = super().adapt(images)
        if (self.steps + 1) % self.settings.reset_every == 0:
            pull(self.trained.values(), self.originals.values(), 1.0)
            self.optimizer.state.clear()
            self.mean_prediction = None
        return logits
