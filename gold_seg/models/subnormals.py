"""Weights that weight decay has driven toward 0. They change no prediction, and many CPUs compute slowly with them."""

import torch
from torch import Tensor, nn

#: Above the subnormal range itself, because products of such weights would still fall into it.
NEGLIGIBLE = 1e-20
_LAYERS = (nn.modules.conv._ConvNd, nn.Linear, nn.modules.batchnorm._NormBase, nn.LayerNorm, nn.GroupNorm, nn.PReLU)
_RECORD = "_gold_seg_flushed"


def flush(model: nn.Module) -> bool:
    """Set negligible weights to 0, and note on the model what they were. Returns whether this call did so."""
    if _RECORD in vars(model):
        return False
    record = {}
    for prefix, layer in model.named_modules():
        if isinstance(layer, _LAYERS):
            for name, tensor in (*layer.named_parameters(prefix, False), *layer.named_buffers(prefix, False)):
                if tensor.is_floating_point() and (tiny := (tensor != 0) & (tensor.abs() < NEGLIGIBLE)).any():
                    record[name] = torch.where(tiny, tensor.detach(), 0).cpu()
                    tensor.data.masked_fill_(tiny, 0)
    if record:
        vars(model)[_RECORD] = record
    return bool(record)


def unflushed(model: nn.Module) -> dict[str, Tensor]:
    """The state dict as it was before `flush`, but for layers that have been fused or replaced since."""
    weights = model.state_dict()
    for name, tiny in vars(model).get(_RECORD, {}).items():
        if name in weights and weights[name].shape == tiny.shape:
            tiny = tiny.to(weights[name])
            weights[name] = torch.where((weights[name] == 0) & (tiny != 0), tiny, weights[name])
    return weights


def restore(model: nn.Module) -> None:
    own, before = model.state_dict(), unflushed(model)
    for name in vars(model).pop(_RECORD, {}).keys() & own.keys():
        own[name].data.copy_(before[name])
