"""How far a stream of images is from the source, measured in the source model's first layers."""

import math
from contextlib import suppress

from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from gold_seg.core.network import Network
from gold_seg.core.normalization import Statistics
from gold_seg.core.statistics.moments import Moments, moments, pooled, source_moments, subsampled
from gold_seg.gated.classification.statistics import shift_between

#: Noise hardly shows in the first layer, whose channels follow colour and brightness, and plainly in the next few.
LAYERS = 4
#: The images remembered, the most taken from a batch, and what the source counts for at first.
MEMORY, MOST_IMAGES, PRIOR_IMAGES = 128, 64, 16


class _DeepEnoughError(Exception):
    """Ends the forward pass."""


class ShiftProbe(Statistics):
    """Runs the first layers with the source's statistics, so that what it measures doesn't depend on the adaptation."""

    stateful = ("running", "images")

    def __init__(self, network: Network) -> None:
        super().__init__(network.model, installed=False)
        self.network = network
        self.running: dict[str, Moments] = {}
        self.images = 0
        self._seen: dict[str, Moments] = {}

    def measure(self, images: Tensor) -> float:
        """The layers' mean shift, these images included. Call it with the source weights in place."""
        sample, self._seen = images[:: math.ceil(len(images) / MOST_IMAGES)], {}
        with self.applied(), suppress(_DeepEnoughError):
            self.network(sample)
        weight = len(images) / (min(self.images + PRIOR_IMAGES, MEMORY) + len(images))
        running, shifts = {}, []
        for name, latest in self._seen.items():
            source = source_moments(self.layers[name])
            running[name] = pooled(self.running.get(name, source), latest, weight)
            shifts.append(shift_between(source, running[name], self.layers[name]))
        self.running, self.images = running, self.images + len(images)
        return sum(shifts) / max(1, len(shifts))

    def moments_for(self, name: str, layer: _BatchNorm, inputs: Tensor) -> None:
        if name not in self._seen and inputs.numel() > inputs.shape[1]:
            self._seen[name] = moments(subsampled(inputs))
        if len(self._seen) == min(LAYERS, len(self.layers)):
            raise _DeepEnoughError
