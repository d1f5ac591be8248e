"""The second moments of what each convolution and linear layer takes in, and its weight as rows that meet those."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

#: A convolution with at most this many inputs is measured over its taps too, and a larger one over its channels.
MOST_WITH_TAPS = 300


class Moments(NamedTuple):
    """The mean products (groups, inputs, inputs) of a layer's inputs, and its outputs' deviations."""

    products: Tensor
    deviations: Tensor


@torch.no_grad()
def moments_of(model: nn.Module, weights: Mapping[str, nn.Parameter], show: Callable[[], object]) -> dict[str, Moments]:
    """By a weight's name. `show` passes a few batches through the `model`."""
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
    return {name: Moments(total / count, (spread / count).sqrt()) for name, (total, spread, count) in sums.items()}


def as_rows(weight: Tensor, matrix: Tensor) -> Tensor:
    """(groups, rows, inputs), for a `matrix` of the shape of its layer's products."""
    by_channel = matrix.shape[1] != weight[0].numel()
    return (weight.movedim(1, -1) if by_channel else weight).reshape(len(matrix), -1, matrix.shape[1])


def as_weight(rows: Tensor, shape: torch.Size) -> Tensor:
    if rows.shape[2] == shape[1:].numel():
        return rows.reshape(shape)
    return rows.reshape(shape[0], *shape[2:], shape[1]).movedim(-1, 1)


def _rows(layer: nn.Module, inputs: Tensor) -> Tensor:
    """(groups, samples, inputs), as the rows of the layer's weight meet them."""
    if not isinstance(layer, nn.Conv2d):
        return inputs.reshape(1, -1, inputs.shape[-1])
    if layer.kernel_size != (1, 1) and layer.weight[0].numel() <= MOST_WITH_TAPS:
        reach = [step * (side - 1) // 2 + 1 for step, side in zip(layer.dilation, layer.kernel_size, strict=True)]
        padding = reach if isinstance(layer.padding, str) else layer.padding
        inputs = F.unfold(inputs, layer.kernel_size, layer.dilation, padding, [2 * each for each in layer.stride])  # type: ignore[arg-type]
    return inputs.flatten(2).transpose(0, 1).flatten(1).unflatten(0, (layer.groups, -1)).mT
