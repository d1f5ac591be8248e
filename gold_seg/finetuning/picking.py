"""Which frames of a pile are learnt from, and which are kept aside to judge the result."""

import heapq
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from gold_seg.comparison.trained_on import Copies, signature
from gold_seg.core.guard import thinned
from gold_seg.finetuning.cache import Entry
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.frames import network_inputs
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.streams.base import Picked, Sample, Stream
from gold_seg.streams.sampling import evenly, varied

logger = logging.getLogger(__name__)
#: The median of a frame's brightest channel. Dusk and night have about 0.15, and a dull day 0.25.
DARK = 0.18
ASIDE_SHARE, FEWEST_ASIDE, MOST_ASIDE = 0.14, 4, 32
#: With this many recordings in one light, whole ones are kept aside. With fewer, each may be a condition of its own.
MANY_RECORDINGS = 8
#: A frame is new to the model if it is further from the clean frames than this share of those are from each other.
USUAL, MARGIN = 0.9, 1.05
#: It is also new if its brightness or contrast is off by this factor, which a robust model's layers hardly show.
OTHER_LIGHT = 1.8


def candidates(stream: Stream, most: int, glances: int, known: Collection[str]) -> Picked:
    """Labelled frames, and varied ones of the drives that are not `known` by name. All come in the stream's order."""
    labelled = set(evenly(stream.labelled_positions(), most // 2))

    def wanted(position: int, sample: Sample) -> bool:
        return position not in labelled and sample.drive not in known

    fresh = () if stream.drives().keys() <= set(known) else varied(stream, most - len(labelled), glances, wanted)
    yield from heapq.merge(stream.pick(sorted(labelled)), fresh, key=lambda each: each[0])


def entries_of(
    predictor: Predictor, frames: Iterable[tuple[int, Sample]], clean: bool, keep: Callable[[Tensor], bool]
) -> Iterator[Entry]:
    """`keep` is shown the first input of each frame. A labelled frame is kept whatever it says."""
    for position, sample in frames:
        inputs, labelled = network_inputs(predictor, sample), sample.label is not None
        if keep(inputs[0]) or labelled:
            brightness = float(np.median(sample.image[::4, ::4].max(2))) / 255
            place = sample.name, sample.drive, sample.camera, position
            yield Entry(*place, signature(sample.image), brightness, len(inputs), clean, labelled)


class Novelty:
    """Tells new frames from the likes of the clean ones, by the mean and deviation of each layer's output."""

    def __init__(self, network: SegmentationNetwork) -> None:
        self.network = network
        self.clean: list[Tensor] = []
        self.lights: list[Tensor] = []
        self._limit: float | None = None

    def learn(self, images: Tensor) -> bool:
        if len(self.clean) < 64:
            self.clean.append(self._statistics(images))
            self.lights.append(self._light(images))
        return True

    def is_new(self, images: Tensor) -> bool:
        if (self._light(images) - torch.stack(self.lights).median(0).values).abs().max() > math.log(OTHER_LIGHT):
            return True
        clean = torch.stack(self.clean)
        if self._limit is None:
            own = [_distance(row, torch.cat([clean[:at], clean[at + 1 :]])) for at, row in enumerate(clean)]
            self._limit = MARGIN * float(np.quantile(own, USUAL))
        return _distance(self._statistics(images), clean) > self._limit

    def _light(self, images: Tensor) -> Tensor:
        pixels = self.network.to_pixels(thinned(images)).float().cpu()
        return torch.stack([pixels.amax(1).median(), pixels.std()]).clamp_min(1e-3).log()

    @torch.no_grad()
    def _statistics(self, images: Tensor) -> Tensor:
        found: dict[nn.Module, Tensor] = {}

        def measure(layer: nn.Module, _: object, output: Tensor) -> None:
            values = thinned(output).movedim(1, -1) if isinstance(layer, nn.Conv2d) else output
            found[layer] = torch.cat(torch.std_mean(values.reshape(-1, values.shape[-1]).float(), 0, correction=0))

        layers = [each for each in self.network.model.modules() if isinstance(each, nn.Conv2d | nn.Linear)]
        hooks = [layer.register_forward_hook(measure) for layer in layers]
        try:
            logits = self.network(images).logits
        finally:
            for hook in hooks:
                hook.remove()
        return torch.cat([*found.values(), logits.mean((0, 2, 3))]).cpu()


def _distance(row: Tensor, others: Tensor) -> float:
    deviation, mean = torch.std_mean(others, 0)
    return ((row - mean).abs() / deviation).nanmedian().item()


def set_aside(entries: Sequence[Entry]) -> None:
    """Mark whole recordings, or else the end of each, by day and in the dark. Never single frames among others."""
    share = min(max(ASIDE_SHARE, FEWEST_ASIDE / max(1, len(entries))), 0.34, MOST_ASIDE / max(1, len(entries)))
    for dark in (False, True):
        recordings = defaultdict(list)
        for entry in entries:
            if (entry.brightness < DARK) == dark:
                recordings[entry.drive].append(entry)
        wanted = share * sum(map(len, recordings.values()))
        short = [each for each in recordings.values() if len(each) <= wanted]
        if len(recordings) >= MANY_RECORDINGS and short:
            chosen = evenly(short, math.ceil(wanted * len(short) / sum(map(len, short))))
        else:
            chosen = [each[len(each) - round(share * len(each)) :] for each in recordings.values()]
        for entry in (entry for each in chosen for entry in each):
            entry.aside = True


def unseen(entries: Sequence[Entry], clean: bool) -> list[Entry]:
    """Those that were kept aside, and that are no near copy of a frame that is learnt from."""
    learnt = Copies(entry.signature for entry in entries if not entry.aside)
    return [entry for entry in entries if entry.aside and entry.clean == clean and entry.signature not in learnt]
