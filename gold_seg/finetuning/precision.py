"""Whether to compute in bfloat16. That follows from the hardware and from the gradients, and never from a timing."""

from collections.abc import Callable

import torch
from torch import Tensor

from gold_seg.errors import out_of_memory
from gold_seg.models.devices import has_bfloat16

#: The gradients in bfloat16 may be off by this share of their norm.
CLOSE = 0.3


def is_native(device: torch.device) -> bool:
    """Whether the device has instructions for it. Emulation is slower than float32."""
    if device.type != "cpu":
        return has_bfloat16(device)
    capabilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(capabilities.get("avx512_bf16") and torch.backends.mkldnn.enabled)


def worth_training_in(device: torch.device) -> bool:
    """On a CPU it speeds up a transformer's products, and hardly a segmentor's backward pass."""
    return device.type != "cpu" and is_native(device)


def gradients_hold(gradients: Callable[[bool], Tensor]) -> bool:
    """`gradients` gives them all in one vector, in bfloat16 or not. One that is not finite does not hold."""
    exact = gradients(False)
    try:
        rounded = gradients(True)
    except RuntimeError as error:  # an operator that lacks it
        if out_of_memory(error):
            raise
        return False
    return bool((rounded - exact).norm() <= CLOSE * exact.norm())
