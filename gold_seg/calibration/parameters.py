"""What a calibration learns, and the `Correction` that follows from it."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from gold_seg.gated.correction import Correction
from gold_seg.gated.tracking import LARGEST_VARIANCE_WEIGHT

#: Adam's rates. One channel's gradient is mostly noise, so blend weights also move by layer and by depth.
RATES = {"by_depth": 1e-2, "by_layer": 5e-3, "by_channel": 1e-2, "offset": 2.5e-3}
DEPTH_KNOTS = 7


class Parameters:
    """All start where the correction is `guess`, moved so that it leaves the statistics `clean` (2, T) alone."""

    def __init__(self, guess: Correction, clean: Tensor) -> None:
        self.guess, self.clean_change = guess, (clean - guess.source) / guess.unit
        device, channels = clean.device, clean.shape[1]
        shapes = {"by_depth": (2, DEPTH_KNOTS), "by_layer": (2, len(guess.layers)), "by_channel": (2, channels)}
        self.tensors = {name: clean.new_zeros(shape) for name, shape in (shapes | {"offset": (2, channels)}).items()}
        for tensor in self.tensors.values():
            tensor.requires_grad_()
        depths = torch.tensor([layer.depth for layer in guess.layers], device=device)
        knots = torch.arange(DEPTH_KNOTS, device=device)[:, None]
        self._spread = (1 - (depths * (DEPTH_KNOTS - 1) - knots).abs()).clamp_min(0)
        self._layer_of = guess.by_channel(list(range(len(guess.layers)))).long()

    def groups(self) -> list[dict[str, Any]]:
        return [{"params": [tensor], "lr": RATES[name]} for name, tensor in self.tensors.items()]

    def correction(self, trust: float = 1.0, strength: float = 1.0) -> Correction:
        """`trust` is the fraction of what has been learnt, and `strength` scales the whole, the guess included."""
        learnt = self.tensors
        by_layer = learnt["by_depth"] @ self._spread + learnt["by_layer"]
        share = self.guess.share + trust * (by_layer[:, self._layer_of] + learnt["by_channel"])
        # A blend weight at its limit keeps its gradient, so that it can come back.
        share = strength * (share + (share.clamp(0, LARGEST_VARIANCE_WEIGHT - 1e-3) - share).detach())
        mean, variance = share * self.clean_change
        offset = strength * trust * learnt["offset"] - torch.stack([mean, variance.log1p() / 2])
        return dataclasses.replace(self.guess, share=share, offset=offset)
