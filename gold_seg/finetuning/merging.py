"""Weights between the old and the trained ones, which act as the old by day and as the trained on the drives.

Each layer is the least-squares compromise of RegMean (Jin et al., ICLR 2023). It goes the whole way in directions that
only the drives use, and stays in those that only the day uses. A plain mean would give up as much in both.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from gold_seg.core.classifier import as_samples
from gold_seg.core.state import snapshot
from gold_seg.finetuning.examples import Example, coarse, unpacked
from gold_seg.finetuning.layer_inputs import Moments, as_rows, as_weight, moments_of
from gold_seg.finetuning.trainer import part_way
from gold_seg.models.segmentation.base import SegmentationNetwork

#: Both kinds of frames are taken to use each direction by this share, so one that neither uses gets the plain mean.
FLOOR = 1e-6
#: The classes' biases are fitted in so many rounds, on every so-manyth row and column of the logits.
ROUNDS, STRIDE = 10, 2
#: A class with a far lower mean probability keeps its bias.
RAREST = 1e-6


class Merge:
    """`weights` hold the trained values at first. Until `measure` has been called, each step is a plain mean."""

    def __init__(
        self, network: SegmentationNetwork, weights: Mapping[str, nn.Parameter], old: Mapping[str, Tensor]
    ) -> None:
        self.network, self.weights, self.old, self.trained = network, weights, old, snapshot(weights)
        self.day: dict[str, Moments] = {}
        self.drives: dict[str, Moments] = {}
        self.clean: Sequence[Example] = ()
        #: (C,). The old weights' mean probability of each class on the `clean` frames.
        self.prior = torch.empty(0)

    def measure(self, day: Sequence[Example], drives: Sequence[Example]) -> None:
        """The layers' inputs, of the old weights by day and of the trained ones on the drives."""
        self.day, self.clean = self._moments(day, 0), day
        self.prior = self._day_logits().softmax(1).mean(0)
        self.drives = self._moments(drives, 1)

    def _moments(self, examples: Sequence[Example], share: float) -> dict[str, Moments]:
        def show() -> None:
            for each in examples:
                self.network(unpacked(self.network, each.frame))

        part_way(self.weights, self.old, self.trained, share)
        return moments_of(self.network.model, self.weights, show)

    @torch.no_grad()
    def _day_logits(self) -> Tensor:
        """(cells, C)."""
        maps = (coarse(self.network(unpacked(self.network, each.frame)).logits) for each in self.clean)
        return torch.cat([as_samples(each[..., ::STRIDE, ::STRIDE]) for each in maps])

    @torch.no_grad()
    def go(self, share: float) -> None:
        """Go this share of the way in a direction that the day and the drives use alike."""
        part_way(self.weights, self.old, self.trained, share)
        if not (self.clean and 0 < share < 1):
            return
        for name in self.day.keys() & self.drives.keys():
            # In doubles one layer at a time, since a large model's moments take more memory than its weights.
            day, drives = (each[name].products.cpu().double() for each in (self.day, self.drives))
            old = self.old[name]
            squares = (day + drives).diagonal(0, 1, 2)
            floor = torch.diag_embed(FLOOR * (squares + FLOOR * squares.mean()) + 1e-30)
            change = as_rows((self.trained[name] - old).cpu().double(), day)
            kept = torch.linalg.solve(day.lerp(drives, share) + floor, share * change @ (drives + floor), left=False)
            self.weights[name].copy_(old + as_weight(kept, old.shape).to(old))
        self._restore_prior()

    def _restore_prior(self) -> None:
        """Training lowers the classes that its labels lack. By day each gets its old mean probability back."""
        classifier = self.network.classifier
        bias = classifier.layers[0].bias if classifier.linear else None
        if bias is None or len(bias) != classifier.classes:
            return
        logits, shift = self._day_logits(), torch.zeros_like(bias)
        for _ in range(ROUNDS):
            shift += ((self.prior + RAREST) / ((logits + shift).softmax(1).mean(0) + RAREST)).log()
        bias += shift
