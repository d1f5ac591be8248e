"""Which frames of a pile are learnt from, and which are held out to judge the result."""

import hashlib
import heapq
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

#: The median of a frame's brightest channel. Dusk and night have about 0.15, and a dull day 0.25.
DARK = 0.18
GLANCES_A_FRAME, LEAST_GLANCES = 5, 4000
HELD_OUT_SHARE, FEWEST_HELD_OUT, MOST_HELD_OUT = 0.14, 4, 32
#: With this many recordings in one light, whole ones are held out. With fewer, each may be a condition of its own.
MANY_RECORDINGS = 8
#: A frame is new to the model if it is further from the clean frames than this share of those are from each other.
USUAL, MARGIN = 0.9, 1.05
#: It is also new if its brightness or contrast is off by this factor, which a robust model's layers hardly show.
OTHER_LIGHT = 1.8


def candidates(stream: Stream, most: int, known: Collection[str], again: Collection[int] = ()) -> Picked:
    """Labelled frames, and varied ones of the drives that are not `known` by name. All come in the stream's order.

    The labels at the positions `again` are always among them, since they may have been corrected.
    """
    positions = stream.labelled_positions()
    labelled = set(evenly(positions, most // 2))
    fresh_count = most - len(labelled)
    labelled |= set(again) & set(positions)

    def wanted(position: int, sample: Sample) -> bool:
        return position not in labelled and sample.drive not in known

    glances = max(LEAST_GLANCES, GLANCES_A_FRAME * most)
    fresh = () if stream.drives().keys() <= set(known) else varied(stream, fresh_count, glances, wanted)
    yield from heapq.merge(stream.pick(sorted(labelled)), fresh, key=lambda each: each[0])


def entries_of(
    predictor: Predictor, frames: Iterable[tuple[int, Sample]], is_clean: Callable[[Tensor], bool] | None = None
) -> Iterator[Entry]:
    """Of clean frames, or else of drives: then `is_clean` is shown the first input of each frame."""
    for position, sample in frames:
        inputs = network_inputs(predictor, sample)
        brightness = float(np.median(sample.image[::4, ::4].max(2))) / 255
        label = "" if sample.label is None else hashlib.sha256(np.asarray(sample.label).tobytes()).hexdigest()[:16]
        place = sample.name, sample.drive, sample.camera, position
        clean = is_clean is None or is_clean(inputs[0])
        yield Entry(*place, signature(sample.image), brightness, len(inputs), clean, is_clean is not None, label)


def light_of(entry: Entry) -> int:
    """0 in the dark, 1 in dull light, and 2 in bright light or fog."""
    return (entry.brightness >= DARK) + (entry.brightness >= 2 * DARK)


class Novelty:
    """Tells new frames from the likes of the clean ones, by the mean and deviation of each layer's output."""

    def __init__(self, network: SegmentationNetwork) -> None:
        self.network = network
        self.clean: list[Tensor] = []
        self.lights: list[Tensor] = []
        self._limit: float | None = None

    def learn(self, images: Tensor) -> None:
        self.clean.append(self._statistics(images))
        self.lights.append(self._light(images))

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


def hold_out(entries: Sequence[Entry]) -> None:
    """Mark whole recordings, or else the end of each, by day and in the dark. Never single frames among others."""
    count = max(1, len(entries))
    share = min(max(HELD_OUT_SHARE, FEWEST_HELD_OUT / count), 0.34, MOST_HELD_OUT / count)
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
            # A small drive beside a large one still gets enough frames to be judged.
            least = (min(FEWEST_HELD_OUT, int(HELD_OUT_SHARE * len(each))) for each in recordings.values())
            chosen = [
                each[len(each) - max(fewest, round(share * len(each))) :]
                for each, fewest in zip(recordings.values(), least, strict=True)
            ]
        for entry in (entry for each in chosen for entry in each):
            entry.held_out = True


def unseen(entries: Sequence[Entry], clean: bool) -> list[Entry]:
    """Those that were held out, and that are no near copy of a frame that is learnt from."""
    learnt = Copies(entry.signature for entry in entries if not entry.held_out)
    return [entry for entry in entries if entry.held_out and entry.clean == clean and entry.signature not in learnt]
