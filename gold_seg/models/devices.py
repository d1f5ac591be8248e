"""The device that a user names."""

import logging
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import torch
import torch.nn.functional as F

from gold_seg.errors import UserError

#: Their compute capabilities. As PyTorch has it, Xavier and Orin run other GPUs' binaries from CUDA 13.2 on.
_JETSONS = ((5, 3), (6, 2), (7, 2), (8, 7), (10, 1), (11, 0))


def resolve_device(name: str | torch.device = "auto") -> torch.device:
    """`auto` is the first CUDA GPU that this PyTorch has kernels for, and otherwise the CPU."""
    text = str(name).strip().lower()
    if text == "auto":
        for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
            if not (fault := _lacks_kernels(index)):
                return torch.device(f"cuda:{index}" if index else "cuda")
            _say_once(f"{fault} It is passed over.")
        return torch.device("cpu")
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
    if device.type == "cuda" and (fault := _lacks_kernels(device.index or 0)):
        raise UserError(f"--device {name}: {fault} Or use --device cpu.")
    return device


def _lacks_kernels(index: int) -> str | None:
    built = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    try:
        major, minor = torch.cuda.get_device_capability(index)
    except (RuntimeError, AssertionError):
        return None  # not known, so its first use will tell
    codes = [(kind, (int(x), int(y))) for kind, x, y in built]
    serving = (_serves(kind, code, (major, minor)) for kind, code in codes)
    if not built or any(serving):
        return None
    return (
        f"PyTorch {torch.__version__} has no kernels for GPU {index}, whose compute capability is {major}.{minor}. "
        "pytorch.org has builds for other GPUs."
    )


def _serves(kind: str, code: tuple[int, int], gpu: tuple[int, int]) -> bool:
    """PTX (compute_XY) serves all later GPUs, and a binary those of its own major version, Jetsons aside."""
    if code == gpu or kind == "compute":
        return code <= gpu
    if code in _JETSONS or gpu in _JETSONS:
        unified = tuple(map(int, (torch.version.cuda or "0").split("."))) >= (13, 2) and gpu in ((7, 2), (8, 7))
        return {code, gpu} == {(10, 1), (11, 0)} or (unified and code[0] == gpu[0] and code < gpu)
    return code[0] == gpu[0] and code < gpu


@cache
def _say_once(notice: str) -> None:
    logging.getLogger(__name__).warning(notice)


def mixed_precision(device: torch.device, wanted: bool) -> AbstractContextManager[object]:
    """In bfloat16. Never in float16, where gradients vanish unless the loss is scaled."""
    if wanted and not has_bfloat16(device):
        _say_once(f"{device} lacks bfloat16, so the model runs in float32.")
    return torch.autocast(device.type, torch.bfloat16) if wanted and has_bfloat16(device) else nullcontext()


def has_bfloat16(device: torch.device) -> bool:
    """NVIDIA's GPUs have it from Ampere on. A backend from outside PyTorch may have no autocast at all."""
    if device.type == "cuda":
        return bool(torch.version.hip) or torch.cuda.get_device_capability(device) >= (8, 0)
    return device.type in ("cpu", "mps", "xpu")


def area_scaled(maps: torch.Tensor, size: Sequence[int]) -> torch.Tensor:
    """`interpolate(mode="area")`, which Apple's GPUs refuse at sizes that don't divide. Gradients pass through."""
    odd = maps.device.type == "mps" and any(old % new for old, new in zip(maps.shape[2:], size, strict=True))
    return F.interpolate(maps.cpu() if odd else maps, tuple(size), mode="area").to(maps.device)


def memory_formats(model: torch.nn.Module) -> list[torch.memory_format]:
    """To try in turn. Channels last is faster, but older PyTorch crashes with it in GroupNorm's backward pass."""
    crashes = torch.__version__ < "2.14" and any(isinstance(each, torch.nn.GroupNorm) for each in model.modules())
    return [torch.contiguous_format] if crashes else [torch.channels_last, torch.contiguous_format]
