"""What each frame is to be learnt as: people's labels, a mentor's pseudo-labels, or the model's own answers."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from gold_seg.finetuning.cache import Cache, Entry
from gold_seg.finetuning.examples import Example, coarse, packed
from gold_seg.finetuning.processes import Processes, loaded, workers_for
from gold_seg.mentor.head import Mentor
from gold_seg.mentor.segmentor import SegmentorMentor, class_members
from gold_seg.methods.base import Method
from gold_seg.methods.registry import applied
from gold_seg.methods.source_data import Calibration, Source
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.frames import network_inputs
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.progress import progress_bar
from gold_seg.streams.base import IGNORE, Sample, Stream

#: `gold` starts anew after so many frames, so that no label depends on a stop or on the number of processes.
CHUNK = 16
LEAST_PROBABILITY = 1e-4
Chunk = list[tuple[Entry, Sample]]


def running_statistics(network: SegmentationNetwork) -> list[str]:
    """The names of BatchNorm's in the state dict."""
    return [name for name in network.model.state_dict() if name.endswith(("running_mean", "running_var"))]


def correcting(network: SegmentationNetwork, calibration: Calibration | None = None) -> AbstractContextManager[Method]:
    """`gold` if it can act, since a weak model shows no detail at night without it."""
    name = "gold" if calibration or running_statistics(network) else "source"
    return applied(name, network, Source(calibration=calibration))


@dataclass
class Labeller:
    """`weight` is the mentor's against the model's. With `learns_day`, clean frames get pseudo-labels too."""

    predictor: Predictor
    network: SegmentationNetwork
    mentor: Mentor | SegmentorMentor
    weight: float
    learns_day: bool = False

    @torch.no_grad()
    def label(self, cache: Cache, stream: Stream, entries: Sequence[Entry], processes: Processes, title: str) -> None:
        """This process's share of the `entries` that the cache lacks. Their positions are in the `stream`."""
        entries = sorted(entries, key=lambda each: each.position)
        chunks = [entries[at : at + CHUNK] for at in range(0, len(entries), CHUNK)][processes.rank :: processes.size]
        chunks = [chunk for chunk in chunks if not all(map(cache.holds, chunk))]
        reading, done = loaded(_Chunks(stream, chunks), min(len(chunks), workers_for(self.network.device))), 0
        with correcting(self.network) as gold, progress_bar(title, sum(map(len, chunks)), least=20) as advance:
            for chunk in reading:
                for _, frames in groupby(sorted(chunk, key=_camera), _camera):
                    gold.reset()
                    for at, (entry, sample) in enumerate(frames):
                        cache.put(entry, self._examples(entry, sample, gold, first=not at), sample)
                        advance(done := done + 1, "")

    def _examples(self, entry: Entry, sample: Sample, gold: Method, first: bool) -> list[Example]:
        inputs = network_inputs(self.predictor, sample)
        if entry.clean and not self.learns_day:
            examples = [example_of(self.network, each, self.network(each).logits) for each in inputs]
        else:
            if first:
                gold.step(inputs[0])  # its deep layers follow a shift from the second frame on
            examples = self.pseudo_labelled(sample, inputs, [gold.step(each) for each in inputs])
        return with_truth(self.predictor, sample, examples)

    def pseudo_labelled(self, sample: Sample, inputs: Sequence[Tensor], logits: Sequence[Tensor]) -> list[Example]:
        """From the network's `inputs` for the frame, and its `logits` on each."""
        mentor, pairs = self.mentor, zip(inputs, logits, strict=True)
        if isinstance(mentor, Mentor):
            return [example_of(self.network, *pair, mentor, self.weight) for pair in pairs]
        examples = [example_of(self.network, *pair) for pair in pairs]
        maps = as_inputs(self.predictor, sample, mentor(sample))
        return [
            Example(frame, overruled(target, ids, mentor.members, self.weight, keep_others=True))
            for (frame, target, _), ids in zip(examples, maps, strict=True)
        ]


class _Chunks(IterableDataset[Chunk]):
    """Each worker passes over the stream once, for its share of the chunks."""

    def __init__(self, stream: Stream, chunks: Sequence[Sequence[Entry]]) -> None:
        self.stream, self.chunks = stream, chunks

    def __iter__(self) -> Iterator[Chunk]:
        worker = get_worker_info()
        chunks = self.chunks[worker.id :: worker.num_workers] if worker else self.chunks
        places = {entry.position: (number, entry) for number, chunk in enumerate(chunks) for entry in chunk}
        for _, frames in groupby(self.stream.pick(list(places)), lambda frame: places[frame[0]][0]):
            yield [(places[position][1], sample) for position, sample in frames]


def _camera(frame: tuple[Entry, Sample]) -> tuple[str, str]:
    return frame[0].drive, frame[0].camera or ""


@torch.no_grad()
def example_of(
    network: SegmentationNetwork, images: Tensor, logits: Tensor, mentor: Mentor | None = None, weight: float = 0.0
) -> Example:
    """`logits` are the model's, and `weight` is the mentor's against those."""
    target = coarse(logits).float().log_softmax(1)
    if mentor and weight:
        target = mentor.detailed(mentor(network.to_pixels(images)), target, weight)
    return Example(packed(network, images), target.half().cpu())


def with_truth(predictor: Predictor, sample: Sample, examples: list[Example]) -> list[Example]:
    """Where people have labelled the frame, their labels take the place of the examples' targets."""
    if not isinstance(sample.label, np.ndarray):
        return examples
    members, truths = class_members(predictor), as_inputs(predictor, sample, sample.label)
    return [
        Example(frame, overruled(target, truth, members), truth.byte())
        for (frame, target, _), truth in zip(examples, truths, strict=True)
    ]


def overruled(target: Tensor, ids: Tensor, members: Tensor, weight: float = 1.0, keep_others: bool = False) -> Tensor:
    """The log-probabilities `target` (1, C, h, w), after a map of `ids` (H, W) has had its say.

    `members` (K, C) has the classes that each id stands for, which split its share as they split the `target`. With
    `keep_others`, classes that no id stands for keep their probability.
    """
    own = target.float().exp() + LEAST_PROBABILITY / 100
    used = [each for each in ids.unique().tolist() if 0 <= each < len(members) and members[each].any()]
    said = torch.zeros_like(own)
    for each in used:
        among = own * members[each, :, None, None]
        share = F.interpolate((ids == each)[None, None].float(), own.shape[2:], mode="area")
        said += weight * share * among / among.sum(1, keepdim=True)
    kept = own * (keep_others & ~members.any(0))[:, None, None]
    joined = said * (1 - kept.sum(1, keepdim=True)) + kept * said.sum(1, keepdim=True)
    return (joined + (1 - said.sum(1, keepdim=True)) * own).clamp_min(LEAST_PROBABILITY).log().half()


def as_inputs(predictor: Predictor, sample: Sample, ids: np.ndarray) -> list[Tensor]:
    """A map of ids as the test pipeline resizes, pads and cuts its frame. A white frame shows where the padding is."""
    network = predictor.network
    assert isinstance(network, SegmentationNetwork)
    white = network.to_pixels(predictor.prepare([np.full_like(sample.image, 255)]))
    inside = white[0].amin(0).cpu() > 0.95
    rows, columns = (inside.any(axis).nonzero()[:, 0] for axis in (1, 0))
    placed = torch.full((1, 1, *inside.shape), float(IGNORE))
    if len(white) == 1 and len(rows):
        own = torch.tensor(ids)[None, None].float()
        placed[..., rows[:, None], columns] = F.interpolate(own, (len(rows), len(columns)), mode="nearest-exact")
    return [window[0, 0].int() for window in network.windows(placed) for _ in white]
