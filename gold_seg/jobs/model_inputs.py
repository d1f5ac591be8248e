"""A segmentor with its frames as tensors, for the commands that have no use for a whole run."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import TypeVar

from torch import Tensor

from gold_seg.config import RunSettings
from gold_seg.errors import UserError, blamed_on
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.predictors.base import Predictor
from gold_seg.progress import progress_bar
from gold_seg.runs.experiment import Experiment
from gold_seg.storage import require_writable
from gold_seg.streams.base import Stream
from gold_seg.streams.batches import read_batches

T = TypeVar("T")


def model_and_inputs(settings: RunSettings) -> tuple[Predictor, Iterator[Tensor]]:
    """The loaded model, whose `network` takes each of the tensors (1, channels, H, W) as it is.

    A model with sliding windows gets one tensor a window. Unreadable frames are left out.
    """
    experiment = Experiment(settings)
    return experiment.predictor, network_inputs(experiment.predictor, experiment.stream)


def network_inputs(predictor: Predictor, stream: Stream, most: int | None = None) -> Iterator[Tensor]:
    """One pass over the stream, or over about `most` evenly spaced frames of it."""
    assert isinstance(predictor.network, SegmentationNetwork)
    stride = max(1, (stream.length or 0) // most) if most else 1
    with closing(read_batches(stream, 1)) as batches, progress_bar("reading", stream.length) as advance:
        for end, sample in islice(((batch.end, each) for batch in batches for each in batch.samples), 0, None, stride):
            advance(end, "")
            with blamed_on(f"The test pipeline fails on the frame {sample.name}"):
                images = predictor.prepare(predictor.frames_of([sample]))
            yield from predictor.network.windows(images)


def evenly(items: Sequence[T], most: int) -> list[T]:
    count = min(most, len(items))
    return [items[index * len(items) // count] for index in range(count)]


def require_new_name(out: Path, *inputs: object) -> None:
    if any(given and out.resolve() == Path(str(given)).resolve() for given in inputs):
        raise UserError(f"--out {out} is one of the inputs, which would be lost. Choose another name.")
    require_writable(out)
