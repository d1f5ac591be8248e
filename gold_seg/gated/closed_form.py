"""The adapter's step in closed form, from the logits alone. It needs no backward pass, and so it exports.

With z a pixel's logits less their mean, p = softmax(z), and a the classes' running frequencies:

    q  = softmax(2 z − ½ log a)              the prediction, sharpened, with rare classes weighed up
    ΔM = rate · Σ (q − p) zᵀ / Σ |z|²        down the cross-entropy's gradient, for logits (I + M) z
    S  ← gate · ((1 − PULL_BACK) · gate · S + R⁺ ΔM R),   R = W V

R⁺ ΔM R is the least change of the features that changes the logits so. The frequencies are also the class weights of
the AGOP, Wᵀ diag(a) W. With a full S, turning V within the span of W changes nothing, so V stays as it is.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from gold_seg.core.classifier import Adapter, Adapters, Classifier
from gold_seg.core.statistics.moments import subsampled
from gold_seg.gold.adapter import SubspaceAdapter
from gold_seg.gold.subspace import REPORTED_EIGENVALUES

PULL_BACK, FREQUENCY_MOMENTUM, LEAST_FREQUENCY = 0.1, 0.3, 1e-3
#: Of R⁺, as a fraction of the mean squared length of R's rows.
DAMPING = 1e-3


class _Gated:
    """An adapter that asks for its scale when the pass reaches the classifier."""

    def __init__(self, basis: Tensor, scale: Tensor, gate: Callable[[], Tensor], row: int) -> None:
        self.basis, self.scale, self.gate, self.row = basis, scale, gate, row

    def _adapter(self) -> SubspaceAdapter:
        return SubspaceAdapter(self.basis, scale=self.gate().reshape(-1)[self.row] * self.scale)

    def __call__(self, features: Tensor) -> Tensor:
        return self._adapter()(features)

    def fold(self, weight: Tensor) -> Tensor:
        return self._adapter().fold(weight)


class SelfTraining:
    """For a linear classifier and its `basis` V. The state holds S and then a."""

    def __init__(self, classifier: Classifier, basis: Tensor, rate: float) -> None:
        self.basis, self.rate = basis, rate
        self.rank, self.classes = basis.shape[1], classifier.classes
        self.size = self.rank**2 + self.classes
        taps = classifier.rows().float() @ basis
        #: (C, r, r): each class's part of the AGOP.
        self._products = (taps.mT @ taps).cpu()
        # A convolution adds its taps up, where a transposed one gives each tap to another pixel.
        rows = taps.mean(1) if isinstance(classifier.module, nn.ConvTranspose2d) else taps.sum(1)
        self.down = rows - rows.mean(0)
        gram = (self.down @ self.down.T).cpu().double()
        ridge = DAMPING * gram.diagonal().mean().clamp_min(1e-30) * torch.eye(len(gram))
        self.up = self.down.T @ (gram + ridge).inverse().float().to(basis.device)

    def _parts(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """(N or 1, r, r) and (N or 1, C, 1)."""
        scale, frequencies = state.split([self.rank**2, self.classes], -1)
        return scale.reshape(-1, self.rank, self.rank), frequencies.reshape(-1, self.classes, 1)

    def gated(self, state: Tensor, gate: Callable[[], Tensor]) -> Adapters:
        """The adapter of a pass, or one for each camera. At a gate of 0 it changes no bit."""
        scales = self._parts(state)[0]
        adapters: list[Adapter] = [_Gated(self.basis, scales[row], gate, row) for row in range(len(scales))]
        return adapters if state.dim() == 2 else adapters[0]

    def as_is(self, state: Tensor) -> SubspaceAdapter:
        return SubspaceAdapter(self.basis, scale=self._parts(state)[0][0])

    def step(self, state: Tensor, logits: Tensor, gate: Tensor) -> Tensor:
        """Row i of `logits` is camera i % N."""
        (scale, frequencies), gate = self._parts(state), gate.reshape(-1, 1, 1)
        with torch.autocast(logits.device.type, enabled=False):
            samples = subsampled(logits, odd=True).flatten(2)
            if len(samples) > len(scale):
                samples = samples.unflatten(0, (-1, len(scale))).movedim(0, 2).flatten(2)
            samples = samples - samples.mean(1, keepdim=True)
            shares = samples.softmax(1)
            frequencies = frequencies.lerp(shares.mean(2, keepdim=True), FREQUENCY_MOMENTUM)
            wanted = (samples + samples - (frequencies + LEAST_FREQUENCY).log() / 2).softmax(1)
            length = samples.square().sum((1, 2), keepdim=True) + samples.shape[2]
            change = self.up @ ((wanted - shares) @ samples.mT * (self.rate / length)) @ self.down
        scale = gate * ((1 - PULL_BACK) * gate * scale + change)
        return torch.cat([scale.flatten(1), frequencies.flatten(1)], 1).reshape(state.shape)

    def signals(self, state: Tensor) -> dict[str, Any]:
        scale, frequencies = self._parts(state.cpu())
        spectrum = torch.linalg.eigvalsh((frequencies[0, :, None] * self._products).sum(0)).flip(0).clamp_min(0)
        return {"spectrum": spectrum[:REPORTED_EIGENVALUES].tolist(), "adapter_norm": scale.norm().item()}
