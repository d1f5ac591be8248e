"""GOLD's adapter: A(f) = f + V (S ⊙ Vᵀ f)."""

from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gold_seg.core.state import Stateful


class SubspaceAdapter(Stateful):
    """Rescales features along the orthonormal columns of `basis` V (L, r).

    `scale` S is a vector (r,), or with `full` a matrix (r, r) that also mixes the directions. It starts at 0,
    as a parameter, unless it is given.
    """

    stateful: ClassVar[tuple[str, ...]] = ("basis", "scale")

    def __init__(self, basis: Tensor, full: bool = False, scale: Tensor | None = None) -> None:
        rank = basis.shape[1]
        self.basis = basis.contiguous()
        self.scale: Any = nn.Parameter(basis.new_zeros((rank, rank) if full else (rank,))) if scale is None else scale

    def matrix(self) -> Tensor:
        """S as (r, r)."""
        return self.scale if self.scale.dim() == 2 else self.scale.diag()

    def __call__(self, features: Tensor) -> Tensor:
        """(N, L, ...) to the same shape."""
        return rescaled(features, self.matrix() @ self.basis.T, self.basis)

    def fold(self, weight: Tensor) -> Tensor:
        """W' = W (I + V S Vᵀ) for weights (C, L, ...), tap by tap, so that W' f = W A(f) at no cost per pixel."""
        change = weight.movedim(1, -1).to(self.basis.dtype) @ self.basis @ self.matrix() @ self.basis.T
        return weight + change.movedim(-1, 1).to(weight.dtype)

    @torch.no_grad()
    def rebase(self, basis: Tensor) -> None:
        """Move to a new basis, and carry S over: eigenvectors swap and rotate, and S must keep its meaning."""
        # An eigenvector's sign is arbitrary. Keeping it keeps an optimiser's momentum meaningful.
        basis = basis * torch.where((basis * self.basis).sum(0) < 0, -1.0, 1.0)
        overlap = basis.T @ self.basis
        carried = overlap @ self.matrix() @ overlap.T
        self.scale.copy_(carried if self.scale.dim() == 2 else carried.diagonal())
        self.basis = basis.contiguous()


def rescaled(features: Tensor, down: Tensor, up: Tensor) -> Tensor:
    """f + up · down · f for each sample f of (N, L, ...), where `down` is (r, L) and `up` is (L, r).

    The result keeps the memory layout of the features, on which the classifier's rounding depends.
    """
    dtype, width = features.dtype, len(up)
    if features.dim() == 4 and width <= 2 * len(down):
        # Narrow features are large maps, for which one pass is the cheapest.
        matrix = torch.eye(width, device=up.device) + up @ down
        return F.conv2d(features, matrix.to(dtype)[..., None, None]).to(dtype)
    down, up = down.to(dtype), up.to(dtype)
    if features.dim() == 4 and features.is_contiguous():
        columns = features.flatten(2)
        return torch.baddbmm(columns, up.expand(len(columns), -1, -1), down @ columns).view_as(features).to(dtype)
    last = features.movedim(1, -1)
    rows = last.reshape(-1, width)
    return torch.addmm(rows, rows @ down.T, up.T).view_as(last).movedim(-1, 1).to(dtype)
