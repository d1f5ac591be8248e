"""Adam in coordinates in which each layer's inputs are white and its outputs have a deviation of 1.

With BatchNorm frozen, one channel's gain may be a thousand times another's, so that no rate in the weights' own units
suits all. Here a rate is a fraction of what a layer puts out. The idea is that of Natural Neural Networks (Desjardins
et al., NeurIPS 2015), with the whitening measured once.
"""

import math
from collections.abc import Callable, Mapping

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gold_seg.core.state import Stateful

MOMENTUM, SQUARES = 0.9, 0.99
#: A weight's gradient is clipped at this many times its usual norm. One spike would move it one way for ten steps.
SPIKE = 3.0
#: Added to the eigenvalues of the inputs' correlation.
DAMPING = 0.01
#: A convolution with at most this many inputs is whitened over its taps too, and a larger one over its channels.
MOST_WITH_TAPS = 300
#: Other weights, such as biases, move by this times the rate, as a fraction of their root mean square.
OTHERS, LEAST_SCALE = 0.15, 1e-3


class WhitenedAdam(Stateful):
    """`show` passes a few batches through the `model`."""

    stateful = ("moments", "steps")

    def __init__(self, model: nn.Module, weights: Mapping[str, nn.Parameter], show: Callable[[], object]) -> None:
        self.weights, self.steps = weights, 0
        self.whitening = _whitening(model, weights, show)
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
        by_channel = matrix.shape[1] != gradient[0].numel()
        return (gradient.movedim(1, -1) if by_channel else gradient).reshape(
            len(matrix), -1, matrix.shape[1]
        ) @ matrix.mT

    def _own(self, name: str, change: Tensor) -> Tensor:
        if name not in self.whitening:
            return change * (OTHERS * self.scales[name])
        (matrix, deviations), shape = self.whitening[name], self.weights[name].shape
        change = (change @ matrix).view(shape[0], -1) * (deviations[:, None] / math.sqrt(shape[1:].numel()))
        if matrix.shape[1] == shape[1:].numel():
            return change.view(shape)
        return change.view(shape[0], *shape[2:], shape[1]).movedim(-1, 1)


@torch.no_grad()
def _whitening(
    model: nn.Module, weights: Mapping[str, nn.Parameter], show: Callable[[], object]
) -> dict[str, tuple[Tensor, Tensor]]:
    """By a weight's name, the matrices (groups, inputs, inputs) that whiten, and the outputs' deviations."""
    names = {id(each): name for name, each in weights.items()}
    sums: dict[str, list[Tensor]] = {}

    def measure(layer: nn.Module, arguments: tuple[Tensor, ...], outputs: Tensor) -> None:
        inputs, outputs = _rows(layer, arguments[0].float()), outputs.float()
        outputs = outputs.movedim(1, -1) if isinstance(layer, nn.Conv2d) else outputs
        outputs = outputs.reshape(-1, outputs.shape[-1])
        # After global pooling, a batch has too few values for a variance.
        spread = outputs.var(0) if len(outputs) > 16 else outputs.square().mean(0)
        found = [inputs.mT @ inputs / inputs.shape[1], spread, spread.new_ones(())]
        before = sums.get(name := names[id(layer.weight)], [spread.new_zeros(())] * 3)
        sums[name] = [total + each for total, each in zip(before, found, strict=True)]

    # Not subclasses, which may standardise or quantise their weights.
    plain = (each for each in model.modules() if type(each).forward in (nn.Conv2d.forward, nn.Linear.forward))
    hooks = [layer.register_forward_hook(measure) for layer in plain if id(layer.weight) in names]
    try:
        show()
    finally:
        for hook in hooks:
            hook.remove()
    found = {}
    for name, (products, variances, count) in sums.items():
        moments = (products / count).cpu().double()
        squares = moments.diagonal(0, 1, 2)
        scales = (squares + 1e-3 * squares.mean() + 1e-12).rsqrt()
        values, vectors = torch.linalg.eigh(moments * scales[:, :, None] * scales[:, None])
        matrix = (vectors * (values.clamp_min(0) + DAMPING).rsqrt()[:, None]) @ vectors.mT * scales[:, None]
        found[name] = matrix.float().to(products.device), (variances / count).sqrt()
    return found


def _rows(layer: nn.Module, inputs: Tensor) -> Tensor:
    """(groups, samples, inputs), as the rows of the layer's weight meet them."""
    if not isinstance(layer, nn.Conv2d):
        return inputs.reshape(1, -1, inputs.shape[-1])
    if layer.kernel_size != (1, 1) and layer.weight[0].numel() <= MOST_WITH_TAPS:
        reach = [step * (side - 1) // 2 + 1 for step, side in zip(layer.dilation, layer.kernel_size, strict=True)]
        padding = reach if isinstance(layer.padding, str) else layer.padding
        inputs = F.unfold(inputs, layer.kernel_size, layer.dilation, padding, [2 * each for each in layer.stride])  # type: ignore[arg-type]
    return inputs.flatten(2).transpose(0, 1).flatten(1).unflatten(0, (layer.groups, -1)).mT
