"""What a step of training is shown. Each crop is cut on the host, and depends on the seed and its place alone."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import Dataset

from gold_seg.core.learning.distortions import distort, relit
from gold_seg.core.random_state import RandomState
from gold_seg.errors import out_of_memory
from gold_seg.finetuning.examples import Example, decoded
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.streams.sampling import evenly

#: A crop's height and width, in heights of the frame. A model tells road from sky by what lies above and below.
CROP, LEAST_SIDE = (1, 5 / 16), 128
ZOOM, REPLAY_ZOOM = 1.3, 1.6
#: Labels are all but hard. A soft one gives rare classes a share of every dark patch, where they are then painted.
TEMPERATURE = 0.1
#: A class weighs its share of the pixels to the power −BALANCE. More finds people where there are none.
BALANCE = 0.25
#: The crops of one step. Those that are replayed come last.
KINDS = ("drive", "drive", "drive", "worsened", "pasted", "distorted", "replayed", "replayed")
#: The chance that a crop which may be distorted further is.
WORSENED = 0.3
#: A light, and a drive within it, weighs its count of frames to this power.
BY_SIZE = 0.25
#: A frame's light and drive.
Condition = tuple[int, str]


class Crop(NamedTuple):
    """RGB (N, 3, H, W) in [0, 1], and the probabilities (N, C, h, w) to learn."""

    pixels: Tensor
    wanted: Tensor


class Batch(NamedTuple):
    """A process's part of a step. The last `replayed` crops are to get the source model's answers."""

    pixels: Tensor
    wanted: Tensor
    replayed: int
    #: The counts of both kinds of crops in the whole step.
    all_learnt: int
    all_replayed: int

    def parts(self, size: int) -> Iterator["Batch"]:
        """Of at most so many crops each. Their losses add up to its own."""
        learnt = len(self.pixels) - self.replayed
        for at in range(0, len(self.pixels), size):
            pixels, wanted = self.pixels[at : at + size], self.wanted[at : at + size]
            yield self._replace(pixels=pixels, wanted=wanted, replayed=max(0, at + len(pixels) - max(at, learnt)))


class Crops:
    """Cuts examples to the smallest size at which the network sees things at their usual scale."""

    def __init__(self, network: SegmentationNetwork, examples: Sequence[Example]) -> None:
        shares = torch.stack([_sharpened(each.target.float()).mean((0, 2, 3)) for each in examples]).mean(0)
        weights = (shares + 1e-3).pow(-BALANCE)
        #: (C, 1, 1). The mean cell weighs 1.
        self.class_weights = (weights / (weights @ shares))[:, None, None]
        # One of the smaller frames, which would otherwise be learnt enlarged.
        usual = sorted(examples, key=lambda each: decoded(each.frame).shape[2])[len(examples) // 4]
        frame = decoded(usual.frame).to(network.device) / 255
        self.size, found, full = crop_size(network, frame)
        #: Whether the model takes one height alone, or resizes to it.
        self.whole_height = self.size[0] != _wanted_size(frame)[0]
        self.cells = [max(1, round(side * usual.target.shape[2] / full[0])) for side in found]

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
        pixels = frame[..., top : top + tall, left : left + wide] / 255
        pixels = F.interpolate(pixels, self.size, mode="bilinear", antialias=factor < 0.85)
        # A label's cells need not line up with the crop's edges.
        window = [[wide / columns, 0, (2 * left + wide) / columns - 1], [0, tall / rows, (2 * top + tall) / rows - 1]]
        grid = F.affine_grid(torch.tensor([window]), [1, 1, *self.cells], align_corners=False)
        wanted = _sharpened(F.grid_sample(example.target.float(), grid, padding_mode="border", align_corners=False))
        return Crop(pixels.flip(3), wanted.flip(3)) if _between() < 0.5 else Crop(pixels, wanted)


class Batches(Dataset[Batch]):
    """The batch of each step. `conditions` are those of the `drives`. Without `replay`, the day is learnt too.

    Process `rank` of `size` gets every so-manyth crop. More processes than crops make the batch larger.
    """

    def __init__(
        self,
        network: SegmentationNetwork,
        drives: Sequence[Example],
        clean: Sequence[Example],
        conditions: Sequence[Condition],
        seed: int,
        replay: bool = True,
        rank: int = 0,
        size: int = 1,
    ) -> None:
        self.drives, self.clean, self.conditions = drives, clean, conditions
        self.chances = torch.tensor(balanced_chances(conditions))
        self.seed, self.replay = seed, replay
        self.crops = Crops(network, [*evenly(clean, 32), *evenly(drives, 32)])
        self.kinds = [kind for kind in KINDS for _ in range(math.ceil(size / len(KINDS)))]
        self.places = range(rank, len(self.kinds), size)

    def __getitem__(self, step: int) -> Batch:
        return self._batch(self.seed, step, self.places)

    def sample(self, number: int) -> Batch:
        """A whole batch to measure the model on, which is the same for every seed and process."""
        return self._batch(0, 2**31 + number, range(0, len(self.kinds), len(self.kinds) // len(KINDS)))

    def day_sample(self, number: int) -> Batch:
        """Likewise, of replayed crops alone."""
        places = [at for at, kind in enumerate(self.kinds) if kind == "replayed"]
        return self._batch(0, 2**32 + number, places[: KINDS.count("replayed")])

    def _batch(self, seed: int, step: int, places: Sequence[int]) -> Batch:
        crops = []
        for place in places:
            with drawing(seed, step, place):
                crops.append(self._crop(self.kinds[place]))
        pixels, wanted = map(torch.cat, zip(*crops, strict=True))
        replayed = [self.replay and kind == "replayed" for kind in self.kinds]
        return Batch(pixels, wanted, sum(replayed[at] for at in places), replayed.count(False), replayed.count(True))

    def _crop(self, kind: str) -> Crop:
        if kind == "drive":
            return self._of_drives()
        if kind == "worsened":
            return _worsened(self._of_drives())
        if kind == "pasted":
            return _worsened(pasted(self._of_clean(), self._of_drives()))
        if kind == "distorted":
            pixels, wanted = self._of_clean()
            if _between() < 0.5:
                return Crop(relit(pixels, wanted), wanted)
            return Crop(distort(pixels) if _between() < 0.5 else recoloured(pixels, self._of_drives().pixels), wanted)
        if not self.replay:
            return self._of_clean()
        # Two clean crops side by side make a scene that the few clean frames don't hold.
        left, right = (self._of_clean(REPLAY_ZOOM) for _ in range(2))
        seam = int(_between(0.2, 0.8) * left.pixels.shape[3])
        left.pixels[..., seam:] = right.pixels[..., seam:]
        return left

    def _of_drives(self) -> Crop:
        return self.crops(self.drives[int(torch.multinomial(self.chances, 1))])

    def _of_clean(self, zoom: float = ZOOM) -> Crop:
        return self.crops(self.clean[int(torch.randint(len(self.clean), ()))], zoom)


class OneCondition(Batches):
    """For a lesson, whose statistics are those of the batch: crops of one stretch, or distorted clean ones."""

    #: Running statistics hold several scenes, so the crops come from frames this far apart.
    NEIGHBOURS, CROPS = 4, 3
    #: The share of the batches of clean frames, whose labels are finer and hold the rare classes.
    REHEARSED = 0.25

    def _batch(self, seed: int, step: int, places: Sequence[int]) -> Batch:
        with drawing(seed, step, 0):
            if rehearsed := _between() < self.REHEARSED:
                crops = [self._of_clean() for _ in range(self.CROPS)]
            else:
                first = int(torch.multinomial(self.chances, 1))
                alike = [at for at, each in enumerate(self.conditions) if each == self.conditions[first]]
                near = alike[max(0, alike.index(first) - self.NEIGHBOURS) : alike.index(first) + self.NEIGHBOURS + 1]
                others = (near[at] for at in torch.randint(len(near), (self.CROPS - 1,)))
                crops = [self.crops(self.drives[at]) for at in (first, *others)]
            pixels, wanted = map(torch.cat, zip(*crops, strict=True))
            return Batch(distort(pixels) if rehearsed else pixels, wanted, 0, self.CROPS, 0)


def drawing(*place: int) -> AbstractContextManager[None]:
    """Meanwhile torch's random numbers depend on these alone."""
    return RandomState(int(np.random.SeedSequence(place).generate_state(1)[0])).applied()


def balanced_chances(conditions: Sequence[Condition]) -> list[float]:
    """Each frame's, so that no light and no drive is drowned by a larger one."""
    counts, lights = Counter(conditions), Counter(light for light, _ in conditions)
    sums = {light: sum(count**BY_SIZE for (own, _), count in counts.items() if own == light) for light in lights}
    return [(lights[each[0]] * counts[each]) ** BY_SIZE / sums[each[0]] / counts[each] for each in conditions]


def crop_size(network: SegmentationNetwork, frame: Tensor) -> tuple[tuple[int, int], torch.Size, torch.Size]:
    """For frames like the RGB `frame`: the size of a crop, that of its logits, and that of the frame's logits."""
    whole, (height, width), full = frame.shape[2:], _wanted_size(frame), _logit_size(network, frame)
    assert full is not None
    for size in ((height, width), (whole[0], width), (whole[0], min(2 * width, whole[1]))):
        found = _logit_size(network, frame[..., : size[0], : size[1]])
        if found and all(abs(found[at] / size[at] * whole[at] / full[at] - 1) < 0.1 for at in (0, 1)):
            return size, found, full
    return (whole[0], whole[1]), full, full


def _wanted_size(frame: Tensor) -> list[int]:
    whole = frame.shape[2:]
    return [
        min(side, max(LEAST_SIDE, 32 * round(part * whole[0] / 32))) for side, part in zip(whole, CROP, strict=True)
    ]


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


def _between(low: float = 0.0, high: float = 1.0) -> float:
    return low + (high - low) * torch.rand(()).item()
