"""Checks that keep a bad frame, or a bad turn of adaptation, out of the state."""

import torch
from torch import Tensor

BLACK, WHITE, FLAT = 0.04, 0.95, 0.003
FAULTS = ("black", "blinding", "blank")


def frame_faults(pixels: Tensor) -> Tensor:
    """Which of `FAULTS` the RGB images (N, 3, H, W) in [0, 1] have, as booleans (3,) on their device."""
    brightness = pixels.amax(1).float()
    dark, bright = (brightness < BLACK).float().mean(), (brightness > WHITE).float().mean()
    return torch.stack([dark > 0.99, bright > 0.9, brightness.std() < FLAT])


def frame_is_usable(pixels: Tensor) -> Tensor:
    """A boolean scalar, without waiting for the device: the images are finite, and have none of `FAULTS`."""
    return pixels.float().sum().isfinite() & ~frame_faults(pixels).any()


def frame_fault(pixels: Tensor) -> str | None:
    """Why the images are nothing to learn from, if so."""
    return next((name for name, found in zip(FAULTS, frame_faults(pixels).tolist(), strict=True) if found), None)


def class_shares(logits: Tensor) -> Tensor:
    """The share (C,) of the samples or pixels that each class wins."""
    winners = logits.movedim(1, -1).max(-1).indices.flatten()
    return torch.zeros(logits.shape[1], device=logits.device).index_add_(
        0, winners, torch.ones_like(winners, dtype=torch.float)
    ) / len(winners)


def all_finite(tensors: list[Tensor]) -> bool:
    return bool(torch.stack(torch._foreach_norm(tensors)).isfinite().all()) if tensors else True
