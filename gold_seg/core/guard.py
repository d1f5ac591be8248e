"""Checks that keep a bad frame, or a bad turn of adaptation, out of the state."""

import torch
from torch import Tensor

BLACK, WHITE, FLAT = 0.04, 0.95, 0.003


def frame_fault(pixels: Tensor) -> str | None:
    """Why RGB images (N, 3, H, W) in [0, 1] are nothing to learn from, if so."""
    brightness = pixels.amax(1)
    figures = (brightness < BLACK).float().mean(), (brightness > WHITE).float().mean(), brightness.std()
    dark, bright, spread = torch.stack([figure.float() for figure in figures]).cpu()
    if dark > 0.99:
        return "black"
    if bright > 0.9:
        return "blinding"
    return "blank" if spread < FLAT else None


def class_shares(logits: Tensor) -> Tensor:
    """The share (C,) of the samples or pixels that each class wins."""
    winners = logits.movedim(1, -1).max(-1).indices.flatten()
    return torch.zeros(logits.shape[1], device=logits.device).index_add_(
        0, winners, torch.ones_like(winners, dtype=torch.float)
    ) / len(winners)


def all_finite(tensors: list[Tensor]) -> bool:
    return bool(torch.stack(torch._foreach_norm(tensors)).isfinite().all()) if tensors else True
