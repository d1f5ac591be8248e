"""The one way in which a layer gets other statistics: its `forward` is shadowed, and asks for them at each call.

The model's own buffers never change, and `torch.compile` and the ONNX exporter trace through it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.statistics.layers import NormLayer
from gold_seg.core.statistics.moments import Moments, source_moments

PLAIN_BATCH_NORMS = (_BatchNorm.forward, nn.SyncBatchNorm.forward)


class Replacement(NamedTuple):
    """The statistics for one call of a layer. Gradients flow into `moments` if these ask for them."""

    #: Each is (C,), or (N, C) for a batch of N cameras.
    moments: Moments
    #: The source's. With them any kind of layer can be corrected, and traced. A BatchNorm can do without.
    source: Moments | None = None
    #: With this, a BatchNorm runs as in training: on the batch's statistics, toward which it moves `moments` in place.
    momentum: float | None = None


#: Takes a layer's index and the values whose statistics count. With None, the layer runs as it is.
Chooser = Callable[[int, Tensor], Replacement | None]


def replace_statistics(layers: Sequence[NormLayer], choose: Chooser) -> Callable[[], None]:
    """From now on the layers ask `choose`, and no earlier chooser. Returns the function that undoes this."""
    indices: dict[nn.Module, dict[int, int]] = {}
    for index, layer in enumerate(layers):
        indices.setdefault(layer.module, {})[layer.call] = index
    shadowed = {module: vars(module).get("forward") for module in indices}
    for module, before in shadowed.items():
        replaced = isinstance(before, partial) and before.func in (_forward, _forward_in_turn)
        own = before.args[0] if replaced else module.forward  # type: ignore[union-attr]
        index = min(indices[module].values())
        if layers[index].calls == 1:
            vars(module)["forward"] = partial(_forward, own, layers[index], choose, index)
        else:
            turns = [indices[module].get(call) for call in range(layers[index].calls)]
            vars(module)["forward"] = partial(_forward_in_turn, own, layers, choose, turns)
    return partial(_restore, shadowed)


@contextmanager
def replaced_statistics(layers: Sequence[NormLayer], choose: Chooser) -> Iterator[None]:
    """The same for a while."""
    undo = replace_statistics(layers, choose)
    try:
        yield
    finally:
        undo()


def _restore(shadowed: dict[nn.Module, Any]) -> None:
    for module, before in shadowed.items():
        if before is None:
            vars(module).pop("forward", None)
        else:
            vars(module)["forward"] = before


def _forward_in_turn(
    own: Callable[..., Tensor],
    layers: Sequence[NormLayer],
    choose: Chooser,
    turns: list[int | None],
    *arguments: Any,
    **named: Any,
) -> Tensor:
    """For a module that a pass calls several times. `turns` holds the index of each call, the next one first."""
    index = turns.pop(0)
    turns.append(index)
    if index is None:
        return own(*arguments, **named)
    return _forward(own, layers[index], choose, index, *arguments, **named)


def _forward(
    own: Callable[..., Tensor], layer: NormLayer, choose: Chooser, index: int, inputs: Tensor, *more: Any, **named: Any
) -> Tensor:
    if more or named:
        own = partial(_call, own, more, named)
    if not layer.is_batch_norm:
        outputs = own(inputs)
        replacement = choose(index, outputs)
        return outputs if replacement is None else _rescaled(layer, outputs, replacement)
    replacement = choose(index, inputs)
    if replacement is None:
        return own(inputs)
    if type(layer.module).forward in PLAIN_BATCH_NORMS:
        return _batch_norm(layer.module, inputs, replacement)
    # A subclass does more than normalise, such as a fused activation, so its own forward has to run.
    on_buffers = replacement.source is None and not replacement.moments[0].requires_grad
    if on_buffers and isinstance(layer.module, _BatchNorm):
        return _on_buffers(layer.module, own, inputs, replacement)
    if replacement.momentum is not None:
        # A frozen layer has no training mode. This gives the batch the statistics that the layer then takes off.
        mean, variance = source_moments(layer.module)
        deviation = (variance + layer.eps).sqrt()
        return own(F.batch_norm(inputs, *replacement.moments, deviation, mean, True, replacement.momentum, layer.eps))
    return own(_rescaled(layer, inputs, replacement))


def _call(own: Callable[..., Tensor], more: tuple[Any, ...], named: dict[str, Any], inputs: Tensor) -> Tensor:
    return own(inputs, *more, **named)


def _batch_norm(module: Any, inputs: Tensor, replacement: Replacement) -> Tensor:
    (mean, variance), _, momentum = replacement
    dtype, weight, bias = module.running_mean.dtype, module.weight, module.bias
    if mean.dim() == 2:
        scale = (variance + module.eps).rsqrt() * (1 if weight is None else weight)
        return _by_camera(inputs, scale, (0 if bias is None else bias) - mean * scale, 1)
    if mean.requires_grad:
        # BatchNorm has gradients for its weight and bias alone, so the statistics go in by those.
        weight = (variance + module.eps).rsqrt() * (1 if weight is None else weight)
        bias = (0 if bias is None else bias) - mean * weight
        mean, variance = torch.zeros_like(mean), torch.full_like(mean, 1 - module.eps)
        weight, bias = weight.to(dtype), bias.to(dtype)
    training = momentum is not None
    return F.batch_norm(inputs, mean.to(dtype), variance.to(dtype), weight, bias, training, momentum or 0.0, module.eps)


def _rescaled(layer: NormLayer, values: Tensor, replacement: Replacement) -> Tensor:
    """Values that have the replacement's statistics, with the source's instead."""
    affine = layer.affine(replacement.moments, replacement.source or source_moments(layer.module))
    if affine[0].dim() == 2:
        return _by_camera(values, *affine, layer.axis)
    shape = (-1,) if layer.axis == -1 else (-1, *[1] * (values.dim() - 2))
    scale, shift = (each.view(shape).to(values.dtype) for each in affine)
    return torch.addcmul(shift, values, scale)


def _by_camera(values: Tensor, scale: Tensor, shift: Tensor, axis: int) -> Tensor:
    """values · scale + shift, where those are (N, C), and row i of `values` is camera i % N."""
    if len(values) > len(scale):
        scale, shift = (each.repeat(len(values) // len(each), 1) for each in (scale, shift))
    scale, shift = scale.to(values.dtype), shift.to(values.dtype)
    if axis == 1 and not torch.compiler.is_compiling() and values.is_contiguous():
        # BatchNorm's kernel is faster than broadcasting. Its variance and eps add up to 1.
        zeros, side_by_side = scale.new_zeros(scale.numel()), values.view(1, scale.numel(), -1)
        return F.batch_norm(side_by_side, zeros, zeros, scale.flatten(), shift.flatten(), eps=1.0).view_as(values)
    ones = [1] * (values.dim() - 2)
    shape = (len(values), -1, *ones) if axis == 1 else (len(values), *ones, -1)
    return torch.addcmul(shift.view(shape), values, scale.view(shape))


def _on_buffers(module: Any, own: Callable[[Tensor], Tensor], inputs: Tensor, replacement: Replacement) -> Tensor:
    (mean, variance), _, momentum = replacement
    before = module._buffers, module.momentum, module.training
    count = None if momentum is None else mean.new_zeros((), dtype=torch.long)
    module._buffers = before[0] | {"running_mean": mean, "running_var": variance, "num_batches_tracked": count}
    module.momentum, module.training = momentum, momentum is not None
    try:
        return own(inputs)
    finally:
        module._buffers, module.momentum, module.training = before
