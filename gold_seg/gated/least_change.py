"""The least change of the features that moves the logits toward another model's answer, in closed form.

With f a pixel's features, p its predicted probabilities and q the wanted ones, the logits should change by
Δy = D f + STEP · (q − p): the change so far, and a step down the cross-entropy's gradient. (The difference of the
logits, in its place, is largest where it matters least.) D follows by ridge regression, from running sums:

    D = Σ Δy fᵀ · (Σ f fᵀ + λ I)⁻¹

The least Δf with W Δf = Δy lies in the span of W's rows, which is GOLD's subspace. Where no Δf gives Δy exactly, the
AGOP's class weights a decide which classes come closest:

    Δf = U Δy,   U = (Wᵀ diag(a) W + ε I)⁻¹ Wᵀ diag(a)
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gold_seg.core.classifier import Classifier, as_samples
from gold_seg.gold.adapter import SubspaceAdapter

STEP, MEMORY = 3.0, 0.9
#: λ and ε, as fractions of their matrices' mean diagonals.
RIDGE, DAMPING = 0.2, 1e-4


class LeastChangeAdapter(SubspaceAdapter):
    """A(f) = f + V S Vᵀ f + U D f, for a linear classifier."""

    stateful = ("gram", "cross", "up", "down")

    def __init__(self, classifier: Classifier, basis: Tensor) -> None:
        super().__init__(basis, full=True)
        self.classifier = classifier
        self.forget()

    def forget(self) -> None:
        width, classes = self.classifier.width, self.classifier.classes
        shapes = (width, width), (width, classes), (width, classes), (classes, width)
        self.gram, self.cross, self.up, self.down = (self.basis.new_zeros(shape) for shape in shapes)

    def __call__(self, features: Tensor) -> Tensor:
        return super().__call__(features) + (features.movedim(1, -1) @ self.down.T @ self.up.T).movedim(-1, 1)

    def fold(self, weight: Tensor) -> Tensor:
        change = weight.movedim(1, -1).to(self.up.dtype) @ self.up @ self.down
        return super().fold(weight) + change.movedim(-1, 1).to(weight.dtype)

    @torch.no_grad()
    def observe(self, features: Tensor, residual: Tensor, class_weights: Tensor) -> None:
        """`residual` (N, C, h, w) is q − p, at any size. A frame that would make the sums infinite is left out."""
        samples = as_samples(F.interpolate(features, residual.shape[2:], mode="nearest-exact"))
        with torch.autocast(samples.device.type, enabled=False):
            wanted = samples @ self.down.T + STEP * as_samples(residual)
            gram = MEMORY * self.gram + samples.T @ samples / len(samples)
            cross = MEMORY * self.cross + samples.T @ wanted / len(samples)
            down = _ridge_solve(gram, cross, RIDGE).T
            if down.isfinite().all():
                self.gram, self.cross, self.down, self.up = gram, cross, down, self.inverse(class_weights)

    def inverse(self, class_weights: Tensor) -> Tensor:
        """U, (L, C), by the smaller system of the same solution: one equation for each row of W."""
        rows = self.classifier.rows().float()
        # A convolution adds its taps up, where a transposed one gives each tap to another pixel.
        rows = rows if isinstance(self.classifier.module, nn.ConvTranspose2d) else rows.sum(1, keepdim=True)
        roots = class_weights.sqrt().diag().repeat_interleave(rows.shape[1], 0)
        factor = roots.sum(1, keepdim=True) * rows.flatten(0, 1)
        return factor.T @ _ridge_solve(factor @ factor.T, roots, DAMPING)


def _ridge_solve(matrix: Tensor, right: Tensor, ridge: float) -> Tensor:
    identity = torch.eye(len(matrix), device=matrix.device)
    return torch.linalg.solve_ex(matrix + ridge * matrix.diagonal().mean() * identity, right).result
