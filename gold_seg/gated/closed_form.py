"""The step of GOLD's scaling vector S in closed form. It needs no backward pass, and so it exports.

With f a pixel's features, z its logits, p = softmax(z), and a the classes' running frequencies:

    q = softmax(2 z − ½ log a)            the pseudo-label: the prediction, sharpened, with rare classes weighed up
    u = Vᵀ f,   R = W V                   so the adapter adds R (S ⊙ u) to z
    g = Σ u ⊙ Rᵀ (q − p)                  the cross-entropy's descent in S
    S ← gate · ((1 − PULL_BACK) · gate · S + rate · g / Σ |R diag(u)|²)
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gold_seg.core.classifier import Classifier
from gold_seg.gold.adapter import rescaled

PULL_BACK, FREQUENCY_MOMENTUM, LEAST_FREQUENCY = 0.1, 0.3, 1e-3
#: The step and the AGOP take pixels on this grid. Its sides are odd, so that it meets every tap of a transposed layer.
GRID = 25, 41


def sampled(maps: Tensor) -> Tensor:
    return F.interpolate(maps, GRID)


def adapted(features: Tensor, basis: Tensor, scale: Tensor, gate: Tensor) -> Tensor:
    """GOLD's adapter at the strength `gate`, which at 0 changes no bit. With N cameras, row i is camera i % N."""
    if not gate.dim():
        return rescaled(features, (basis * scale).T, gate * basis)
    bases, count = basis.expand(len(gate), -1, -1), len(gate)
    rows = enumerate(features.split(1))
    return torch.cat([adapted(row, bases[at % count], scale[at % count], gate[at % count]) for at, row in rows])


class ClosedFormStep:
    """For a linear classifier."""

    def __init__(self, classifier: Classifier, rate: float) -> None:
        taps = classifier.rows().float()
        # A convolution adds its taps up, where a transposed one gives each tap to another pixel.
        rows = taps.mean(1) if isinstance(classifier.module, nn.ConvTranspose2d) else taps.sum(1)
        # What moves all logits alike changes no prediction.
        self.rows, self.rate = rows - rows.mean(0), rate

    def __call__(
        self, features: Tensor, logits: Tensor, basis: Tensor, scale: Tensor, frequencies: Tensor, gate: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next S and a, from `sampled` maps. With N cameras, row i of those is camera i % N."""
        cameras, gate = gate.numel(), gate.reshape(-1, 1)
        with torch.autocast(logits.device.type, enabled=False):
            f, z = (maps.unflatten(0, (-1, cameras)).movedim(0, 2).flatten(2) for maps in (features, logits))
            p, u, effects = z.softmax(1), basis.mT @ f, self.rows @ basis
            running = frequencies.reshape(cameras, -1).lerp(p.mean(2), FREQUENCY_MOMENTUM)
            q = (z + z - (running[..., None] + LEAST_FREQUENCY).log() / 2).softmax(1)
            descent = (u * (effects.mT @ (q - p))).sum(2)
            length = (effects.square().sum(-2) * u.square().sum(2)).sum(1, keepdim=True) + z.shape[2]
        stepped = gate * ((1 - PULL_BACK) * gate * scale + self.rate * descent / length)
        return stepped.reshape(scale.shape), running.reshape(frequencies.shape)
