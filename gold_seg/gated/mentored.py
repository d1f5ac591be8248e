"""The learner of `method.mentor_every`: the mentor sees a frame now and then, and the adapter follows its answer."""

import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.guard import thinned
from gold_seg.core.network import Output
from gold_seg.core.state import Stateful
from gold_seg.errors import UserError
from gold_seg.gated.base import Gold
from gold_seg.gated.least_change import LeastChangeAdapter
from gold_seg.gold.agop import LinearAgop
from gold_seg.mentor.head import Mentor

#: The adapter is fitted at no more than this many rows, which is about what the mentor resolves.
ROWS = 32


class MentoredLearner(Stateful):
    """Puts a `LeastChangeAdapter` in the place of gold's own."""

    stateful = ("wait",)

    def __init__(self, gold: Gold) -> None:
        self.gold, self.network, self.subspace = gold, gold.network, gold.subspace
        if not isinstance(self.subspace.agop, LinearAgop):
            raise UserError(
                f"method.mentor_every needs logits that come from a linear layer, and those of "
                f"{type(self.network.model).__name__} don't. `gold-seg teach` works for any model."
            )
        self.agop = self.subspace.agop
        self.mentor = Mentor(gold.source.calibration, "method.mentor_every")
        self.adapter = LeastChangeAdapter(self.network.classifier, gold.adapter.basis)
        gold.adapter = self.subspace.adapter = self.adapter
        #: The frames that are to pass before the mentor sees one.
        self.wait = 0

    @torch.no_grad()
    def learn(self, images: Tensor, output: Output, gate: float) -> bool:
        """Returns whether the mentor saw these images."""
        if not gate or not self.subspace.active:
            self.wait = 0
            self.adapter.forget()
            return False
        if self.wait:
            self.wait -= 1
            return False
        self.wait = self.gold.settings.mentor_every - 1
        rows, columns = output.features.shape[2:]
        size = min(rows, ROWS), max(1, round(columns * min(1, ROWS / rows)))
        logits = F.interpolate(output.logits, size, mode="nearest-exact")
        wanted = self.mentor.joint(self.mentor(self.network.to_pixels(images), size), logits)
        self.subspace.observe(thinned(output.features), thinned(output.logits))
        self.adapter.observe(output.features, gate * (wanted.exp() - logits.softmax(1)), self.agop.class_weights)
        return True
