"""Adam in coordinates in which each layer's inputs are white and its outputs have a deviation of 1.

With BatchNorm frozen, one channel's gain may be a thousand times another's, so that no rate in the weights' own units
suits all. Here a rate is a fraction of what a layer puts out. The idea is that of Natural Neural Networks (Desjardins
et al., NeurIPS 2015), with the whitening measured once.
"""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from gold_seg.core.state import Stateful
from gold_seg.finetuning.layer_inputs import as_rows, as_weight, moments_of

MOMENTUM, SQUARES = 0.9, 0.99
#: A weight's gradient is clipped at this many times its usual norm. One spike would move it one way for ten steps.
SPIKE = 3.0
#: Added to the eigenvalues of the inputs' correlation.
DAMPING = 0.01
#: Other weights, such as biases, move by this times the rate, as a fraction of their root mean square.
OTHERS, LEAST_SCALE = 0.15, 1e-3


class WhitenedAdam(Stateful):
    """`show` passes a few batches through the `model`."""

    stateful = ("moments", "steps")

    def __init__(self, model: nn.Module, weights: Mapping[str, nn.Parameter], show: Callable[[], object]) -> None:
        self.weights, self.steps = weights, 0
        self.whitening = {
            name: (_whitening(each.products), each.deviations)
            for name, each in moments_of(model, weights, show).items()
        }
        self.scales = {
            name: max(each.detach().square().mean().sqrt().item(), LEAST_SCALE) for name, each in weights.items()
        }
        self.moments = {
            name: [torch.zeros_like(self._white(name, each.detach())) for _ in range(2)]
            for name, each in weights.items()
        }

    @torch.no_grad()
    def step(self, rate: float) -> None:
        seen, self.steps = 1 - SQUARES**self.steps, self.steps + 1
        rate *= math.sqrt(1 - SQUARES**self.steps) / (1 - MOMENTUM**self.steps)
        for name, weight in self.weights.items():
            if weight.grad is not None:
                gradient, (mean, square) = self._white(name, weight.grad), self.moments[name]
                excess = gradient.square().mean() * seen / (SPIKE**2 * square.mean())
                gradient = gradient * excess.nan_to_num(1, 1).clamp_min(1).rsqrt()
                mean.lerp_(gradient, 1 - MOMENTUM)
                square.lerp_(gradient.square(), 1 - SQUARES)
                weight.sub_(self._own(name, mean / square.sqrt().add_(1e-12)), alpha=rate)

    def _white(self, name: str, gradient: Tensor) -> Tensor:
        if name not in self.whitening:
            return gradient
        matrix, _ = self.whitening[name]
        return as_rows(gradient, matrix) @ matrix.mT

    def _own(self, name: str, change: Tensor) -> Tensor:
        if name not in self.whitening:
            return change * (OTHERS * self.scales[name])
        (matrix, deviations), shape = self.whitening[name], self.weights[name].shape
        scales = (deviations / math.sqrt(shape[1:].numel())).view(-1, *[1] * (len(shape) - 1))
        return as_weight(change @ matrix, shape) * scales


def _whitening(products: Tensor) -> Tensor:
    """The matrices (groups, inputs, inputs) that whiten."""
    moments = products.cpu().double()
    squares = moments.diagonal(0, 1, 2)
    scales = (squares + 1e-3 * squares.mean() + 1e-12).rsqrt()
    values, vectors = torch.linalg.eigh(moments * scales[:, :, None] * scales[:, None])
    return ((vectors * (values.clamp_min(0) + DAMPING).rsqrt()[:, None]) @ vectors.mT * scales[:, None]).to(products)
