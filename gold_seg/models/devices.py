"""The device that a user names."""

import logging
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import torch

from gold_seg.errors import UserError


def resolve_device(name: str | torch.device = "auto") -> torch.device:
    """`auto` is the first CUDA GPU where there is one, and otherwise the CPU."""
    text = str(name).strip().lower()
    if text == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(text)
        backend = torch.get_device_module(device)
    except RuntimeError:
        raise UserError(f"Unknown --device '{name}'. Use auto, cpu, cuda, cuda:N or mps.") from None
    if device.type == "cpu":
        return torch.device("cpu")
    if not backend.is_available():
        cpu_build = device.type == "cuda" and not torch.backends.cuda.is_built()
        cause = " (it was built without CUDA)" if cpu_build else ""
        raise UserError(f"--device {name}: PyTorch finds no {device.type.upper()} GPU here{cause}. Use --device cpu.")
    if (device.index or 0) >= (count := backend.device_count()):
        raise UserError(f"--device {name}: the GPUs of this machine are numbered from 0 to {count - 1}.")
    return device


def mixed_precision(device: torch.device, wanted: bool) -> AbstractContextManager[object]:
    """In bfloat16. Never in float16, where gradients vanish unless the loss is scaled."""
    return torch.autocast(device.type, torch.bfloat16) if wanted and _has_bfloat16(device) else nullcontext()


@cache
def _has_bfloat16(device: torch.device) -> bool:
    if device.type != "cuda" or torch.version.hip or torch.cuda.get_device_capability(device) >= (8, 0):
        return True
    logging.getLogger(__name__).warning("--amp needs bfloat16, which %s lacks, so the model runs in float32.", device)
    return False


def memory_formats(model: torch.nn.Module) -> list[torch.memory_format]:
    """To try in turn. Channels last is faster, but older PyTorch crashes with it in GroupNorm's backward pass."""
    crashes = torch.__version__ < "2.14" and any(isinstance(each, torch.nn.GroupNorm) for each in model.modules())
    return [torch.contiguous_format] if crashes else [torch.channels_last, torch.contiguous_format]
