"""What a step of training is shown. All draws come from torch's CPU generator."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from gold_seg.core.learning.distortions import distort
from gold_seg.errors import out_of_memory
from gold_seg.finetuning.examples import Example, decoded
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.streams.sampling import evenly

#: A crop's height and width, in heights of the frame. A model tells road from sky by what lies above and below.
CROP, LEAST_SIDE = (1, 5 / 16), 128
ZOOM, REPLAY_ZOOM = 1.3, 1.6
TEMPERATURE = 0.5
#: A class weighs its share of the pixels to the power −BALANCE.
BALANCE = 0.3
#: The weight of replayed crops against all others together.
REPLAY_WEIGHT = 2.5
#: The chance that a crop of bad weather is distorted further.
WORSENED = 0.3


class Crop(NamedTuple):
    """RGB (N, 3, H, W) in [0, 1], and for each cell of the labels its weight on each class, (N, C, h, w)."""

    pixels: Tensor
    wanted: Tensor


class Crops:
    """Cuts examples to the smallest size at which the network sees things at their usual scale."""

    def __init__(self, network: SegmentationNetwork, examples: Sequence[Example]) -> None:
        self.device = network.device
        shown = evenly(examples, 64)
        shares = torch.stack([_sharpened(each.target.float()).mean((0, 2, 3)) for each in shown]).mean(0)
        self.class_weights = (shares + 1e-3).pow(-BALANCE)[:, None, None].to(self.device)
        # One of the smaller frames, which would otherwise be learnt enlarged.
        usual = sorted(shown, key=lambda each: decoded(each.frame).shape[2])[len(shown) // 4]
        frame, label_rows = decoded(usual.frame).to(self.device) / 255, usual.target.shape[2]
        whole = frame.shape[2:]
        height, width = (
            min(side, max(LEAST_SIDE, 32 * round(part * whole[0] / 32))) for side, part in zip(whole, CROP, strict=True)
        )
        full = _logit_size(network, frame)
        assert full is not None
        for size in ((height, width), (whole[0], width), (whole[0], min(2 * width, whole[1])), (whole[0], whole[1])):
            found = _logit_size(network, frame[..., : size[0], : size[1]])
            if found and all(abs(found[at] / size[at] * whole[at] / full[at] - 1) < 0.1 for at in (0, 1)):
                break
        assert found is not None
        #: Whether the model takes one height alone, or resizes to it.
        self.whole_height = size[0] != height
        self.size, self.cells = size, [max(1, round(side * label_rows / full[0])) for side in found]

    def __call__(self, example: Example, zoom: float = ZOOM) -> Crop:
        frame = decoded(example.frame)
        (rows, columns), (height, width) = frame.shape[2:], self.size
        factor = (height / rows if self.whole_height else 1) * zoom ** _between(-1, 1)
        factor = max(factor, height / rows, width / columns)
        tall, wide = min(rows, round(height / factor)), min(columns, round(width / factor))
        # Drawn past the edges and moved back, or those would seldom be seen.
        top, left = (
            int(min(max(_between(-part / 4, side - 3 * part / 4), 0), side - part))
            for side, part in ((rows, tall), (columns, wide))
        )
        pixels = frame[..., top : top + tall, left : left + wide].to(self.device) / 255
        pixels = F.interpolate(pixels, self.size, mode="bilinear", antialias=factor < 0.85)
        # A label's cells need not line up with the crop's edges.
        window = [[wide / columns, 0, (2 * left + wide) / columns - 1], [0, tall / rows, (2 * top + tall) / rows - 1]]
        grid = F.affine_grid(torch.tensor([window]), [1, 1, *self.cells], align_corners=False)
        target = F.grid_sample(example.target.float(), grid, padding_mode="border", align_corners=False)
        wanted = _sharpened(target.to(self.device))
        return Crop(pixels.flip(3), wanted.flip(3)) if _between() < 0.5 else Crop(pixels, wanted)

    def weighted(self, crops: Sequence[Crop]) -> Crop:
        """As one batch, whose weights add up to 1."""
        wanted = torch.cat([each.wanted for each in crops]) * self.class_weights
        return Crop(torch.cat([each.pixels for each in crops]), wanted / wanted.sum())


class AllWeather:
    """Bad weather and clean frames in each batch, with replay against the `original` network."""

    def __init__(self, original: SegmentationNetwork, drives: Sequence[Example], clean: Sequence[Example]) -> None:
        self.original, self.drives, self.clean = original, drives, clean
        self.crops = Crops(original, [*evenly(clean, 32), *evenly(drives, 32)])

    def __call__(self) -> Crop:
        bad, other = (self.crops(_one_of(self.drives)) for _ in range(2))
        source, clean = (self.crops(_one_of(self.clean)) for _ in range(2))
        changed = distort(clean.pixels) if _between() < 0.5 else recoloured(clean.pixels, other.pixels)
        learnt = self.crops.weighted([_worsened(bad), _worsened(pasted(source, other)), Crop(changed, clean.wanted)])
        return Crop(*map(torch.cat, zip(learnt, self._replay(), strict=True)))

    @torch.no_grad()
    def _replay(self) -> Crop:
        """Two clean crops side by side make a scene that the few clean frames don't hold."""
        pixels, right = (self.crops(_one_of(self.clean), REPLAY_ZOOM).pixels for _ in range(2))
        seam = int(_between(0.2, 0.8) * pixels.shape[3])
        pixels[..., seam:] = right[..., seam:]
        logits = self.original(self.original.from_pixels(pixels)).logits
        wanted = F.interpolate(logits, self.crops.cells, mode="area").softmax(1)
        # By cell and not by class, so that the original's own answer is the best one.
        wanted = wanted * (wanted * self.crops.class_weights).sum(1, keepdim=True)
        return Crop(pixels, REPLAY_WEIGHT * wanted / wanted.sum())


def pasted(source: Crop, scene: Crop) -> Crop:
    """Half of the classes of `source` in `scene`, and in its colours, as in DACS (Tranheden et al., WACV 2021)."""
    chosen = (torch.rand(source.wanted.shape[1], 1, 1) < 0.5).to(source.wanted)
    cover = F.interpolate((source.wanted * chosen).sum(1, keepdim=True), scene.pixels.shape[2:], mode="bilinear")
    cover = (cover > 0.5).float()
    pixels = scene.pixels.lerp(recoloured(source.pixels, scene.pixels), cover)
    return Crop(pixels, scene.wanted.lerp(source.wanted, F.interpolate(cover, scene.wanted.shape[2:], mode="area")))


def recoloured(pixels: Tensor, like: Tensor) -> Tensor:
    """One image with the histogram of another, channel by channel."""
    own, other = (each[0, :, ::4, ::4].flatten(1).sort(1).values for each in (pixels, like))
    levels = torch.linspace(0, 1, 256, device=pixels.device).repeat(3, 1)
    ranks = (torch.searchsorted(own, levels - 0.5 / 255) + torch.searchsorted(own, levels + 0.5 / 255)) / 2
    table = other.gather(1, (ranks * (other.shape[1] - 1) / own.shape[1]).long())
    return table.gather(1, (255 * pixels[0].flatten(1)).round().long().clamp(0, 255)).view(pixels.shape)


def _worsened(crop: Crop) -> Crop:
    if _between() >= WORSENED:
        return crop
    return Crop(crop.pixels.lerp(distort(crop.pixels), _between(0.2, 0.7)), crop.wanted)


@torch.no_grad()
def _logit_size(network: SegmentationNetwork, pixels: Tensor) -> torch.Size | None:
    try:
        return network(network.from_pixels(pixels)).logits.shape[2:]
    except Exception as error:  # whatever the model raises about the size
        if out_of_memory(error):
            raise
        return None


def _sharpened(target: Tensor) -> Tensor:
    return (target / TEMPERATURE).softmax(1)


def _one_of(examples: Sequence[Example]) -> Example:
    return examples[int(torch.randint(len(examples), ()))]


def _between(low: float = 0.0, high: float = 1.0) -> float:
    return low + (high - low) * torch.rand(()).item()
