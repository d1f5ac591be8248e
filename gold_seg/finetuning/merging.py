"""Weights between the old and the trained ones, which act as the old by day and as the trained on the drives.

Each layer is the least-squares compromise of RegMean (Jin et al., ICLR 2023). It goes the whole way in directions that
only the drives use, and stays in those that only the day uses. A plain mean would give up as much in both.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from gold_seg.core.state import snapshot
from gold_seg.finetuning.examples import Example, unpacked
from gold_seg.finetuning.layer_inputs import Moments, as_rows, as_weight, moments_of
from gold_seg.finetuning.trainer import part_way
from gold_seg.models.segmentation.base import SegmentationNetwork

#: Both kinds of frames are taken to use each direction by this share, so one that neither uses gets the plain mean.
FLOOR = 1e-6


class Merge:
    """`weights` hold the trained values at first. Until `measure` has been called, each step is a plain mean."""

    def __init__(
        self, network: SegmentationNetwork, weights: Mapping[str, nn.Parameter], old: Mapping[str, Tensor]
    ) -> None:
        self.network, self.weights, self.old, self.trained = network, weights, old, snapshot(weights)
        self.day: dict[str, Moments] = {}
        self.drives: dict[str, Moments] = {}

    def measure(self, day: Sequence[Example], drives: Sequence[Example]) -> None:
        """The layers' inputs, of the old weights by day and of the trained ones on the drives."""
        self.day, self.drives = self._moments(day, 0), self._moments(drives, 1)

    def _moments(self, examples: Sequence[Example], share: float) -> dict[str, Moments]:
        def show() -> None:
            for each in examples:
                self.network(unpacked(self.network, each.frame))

        part_way(self.weights, self.old, self.trained, share)
        return moments_of(self.network.model, self.weights, show)

    @torch.no_grad()
    def go(self, share: float) -> None:
        """Go this share of the way in a direction that the day and the drives use alike."""
        part_way(self.weights, self.old, self.trained, share)
        for name in self.day.keys() & self.drives.keys() if 0 < share < 1 else ():
            # In doubles one layer at a time, since a large model's moments take more memory than its weights.
            day, drives = (each[name].products.cpu().double() for each in (self.day, self.drives))
            old = self.old[name]
            squares = (day + drives).diagonal(0, 1, 2)
            floor = torch.diag_embed(FLOOR * (squares + FLOOR * squares.mean()) + 1e-30)
            change = as_rows((self.trained[name] - old).cpu().double(), day)
            kept = torch.linalg.solve(day.lerp(drives, share) + floor, share * change @ (drives + floor), left=False)
            self.weights[name].copy_(old + as_weight(kept, old.shape).to(old))
