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
    """f + up · down · f for each sample f of (N, L, ...), where `down` is (r, L) and `up` is (L, r)."""

    def times(matrix: Tensor, maps: Tensor) -> Tensor:
        matrix = matrix.to(maps.dtype)
        # A convolution keeps the layout of the maps, in PyTorch and in a graph.
        return F.conv2d(maps, matrix[..., None, None]) if maps.dim() == 4 else F.linear(maps, matrix)

    if features.dim() == 4 and len(up) <= 2 * len(down):
        # Narrow features are large maps, for which one pass is cheaper than three.
        return times(torch.eye(len(up), device=up.device) + up @ down, features).to(features.dtype)
    return features + times(up, times(down, features))
