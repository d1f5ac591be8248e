"""Frames as a segmentor's network takes them."""

from torch import Tensor

from gold_seg.errors import UserError, blamed_on
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.streams.base import Sample, Stream
from gold_seg.streams.sampling import evenly, of_many_views, varied

FEWEST_FRAMES = 8


def network_inputs(predictor: Predictor, sample: Sample) -> list[Tensor]:
    """The frame as the network takes it, (1, channels, H, W), or its sliding windows."""
    assert isinstance(predictor.network, SegmentationNetwork)
    with blamed_on(f"The test pipeline fails on the frame {sample.name}"):
        images = predictor.prepare(predictor.frames_of([sample]))
    return [image[None] for window in predictor.network.windows(images) for image in window]


def clean_inputs(predictor: Predictor, stream: Stream, most: int) -> list[Tensor]:
    """At most `most` varied frames, or windows of them, each (1, channels, H, W) and on the host."""
    frames: list[Tensor] = []
    name = stream.describe().get("input", "the drive")
    for _, sample in of_many_views(varied(stream, most), name, refuse=False):
        # A copy, because a window would keep its whole frame in memory.
        frames += [window.to("cpu", copy=True) for window in network_inputs(predictor, sample)]
        frames = frames[::2] if len(frames) > 2 * most else frames
    if len(frames) < FEWEST_FRAMES:
        raise UserError(
            f"The clean frames must be {FEWEST_FRAMES} usable frames or more, and there are {len(frames)} in "
            f"{name}. Frames that show the same view count as one."
        )
    return evenly(frames, most)
