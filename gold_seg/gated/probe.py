"""How much of a change in the light and the air gets past a model's first layer, once that layer is corrected.

A model that was trained to shrug such changes off needs no more. What moves its deep layers is the scene, and undoing
that invents classes. A sensitive one needs them corrected too. The probe tells the two apart without labels. It
always uses the same picture, so that the answer is the model's own, whatever the stream begins with.
"""

from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from gold_seg.core.network import Network
from gold_seg.core.statistics.layers import NormLayer
from gold_seg.core.statistics.moments import Moments, source_moments
from gold_seg.core.statistics.replacement import Replacement, replaced_statistics
from gold_seg.errors import out_of_memory
from gold_seg.paths import ASSETS

#: The first frame of the built-in street in clear weather.
PICTURE = ASSETS / "probe.jpg"


@torch.no_grad()
def sensitivity(network: Network, first: NormLayer, like: Tensor) -> float:
    """The change in the logits, as a fraction of their spread over the picture. `like` is an input of the model's."""
    with Image.open(PICTURE) as file:
        picture = torch.from_numpy(np.array(file))[None].permute(0, 3, 1, 2) / 255
    network.to_pixels(like)  # where the input's scale is guessed, this shows it
    with torch.random.fork_rng(devices=[]):
        try:
            return _measured(network, first, picture, like[:1])
        except Exception as error:  # whatever the model raises about the size
            if out_of_memory(error):
                raise
        return _measured(network, first, F.interpolate(picture, like.shape[2:], mode="bilinear"), like)


def _spoilt(picture: Tensor) -> Iterator[Tensor]:
    """A blue and noisy dusk, and a haze."""
    noise = 0.006 * torch.randn(picture.shape, generator=torch.Generator().manual_seed(0))
    yield (0.35 * picture**1.3 * torch.tensor([0.8, 1, 1.25]).view(3, 1, 1) + noise).clamp(0, 1)
    yield 0.45 + 0.35 * F.avg_pool2d(picture, 3, 1, 1, count_include_pad=False)


def _measured(network: Network, first: NormLayer, picture: Tensor, like: Tensor) -> float:
    clean: list[Moments] = []

    def choose(_: int, values: Tensor) -> Replacement | None:
        """The layer takes its values to the moments that they have on the clean picture."""
        own, source = first.moments(values), source_moments(first.module)
        if not clean:
            clean.append(own)
            return None
        scale, shift = first.affine(own, clean[0])
        return Replacement(((source[0] - shift) / scale, (source[1] + first.eps) / scale**2 - first.eps), source)

    def logits_on(pixels: Tensor) -> Tensor:
        images = network.from_pixels(pixels.to(like.device).expand(len(like), -1, -1, -1))
        with replaced_statistics([first], choose):
            logits = network(images.contiguous()).logits
        return logits - logits.mean(1, keepdim=True)

    wanted = logits_on(picture)
    spread = (wanted - wanted.mean((2, 3), keepdim=True)).norm()
    changes = torch.stack([(logits_on(each) - wanted).norm() for each in _spoilt(picture)])
    return (changes.mean() / spread).nan_to_num(0, 0).item()
