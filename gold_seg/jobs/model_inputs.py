"""A segmentor with its frames as tensors, for the commands that have no use for a whole run."""

from collections.abc import Iterator
from contextlib import closing

from torch import Tensor

from gold_seg.config import RunSettings
from gold_seg.errors import blamed_on
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.predictors.base import Predictor
from gold_seg.runs.experiment import Experiment
from gold_seg.streams.batches import read_batches


def model_and_inputs(settings: RunSettings) -> tuple[Predictor, Iterator[Tensor]]:
    """The loaded model, whose `network` takes each of the tensors (1, channels, H, W) as it is.

    A model with sliding windows gets one tensor a window. Unreadable frames are left out.
    """
    experiment = Experiment(settings)
    return experiment.predictor, network_inputs(experiment)


def network_inputs(experiment: Experiment) -> Iterator[Tensor]:
    """One pass over the experiment's stream. Call it again for another."""
    predictor = experiment.predictor
    assert isinstance(predictor.network, SegmentationNetwork)
    with closing(read_batches(experiment.stream, 1)) as batches:
        for sample in (sample for batch in batches for sample in batch.samples):
            with blamed_on(f"The test pipeline fails on the frame {sample.name}"):
                images = predictor.prepare(predictor.frames_of([sample]))
            yield from predictor.network.windows(images)
