"""A mentor from a model's predictions on clean frames."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gold_seg.mentor.backbone import DEFAULT, Backbone
from gold_seg.mentor.head import MENTOR_FRAMES, Mentor, fit_head
from gold_seg.methods.source_data import MentorHead
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.frames import clean_inputs
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.streams.base import Stream


def head_from(
    network: SegmentationNetwork,
    frames: Sequence[Tensor],
    logits_of: Callable[[Tensor], Tensor],
    backbone: Backbone,
    seed: int = 0,
) -> MentorHead:
    @torch.no_grad()
    def example(frame: Tensor) -> tuple[Tensor, Tensor]:
        images = frame.to(network.device)
        return network.to_pixels(images).float().clamp(0, 1), logits_of(images).softmax(1)

    return fit_head(map(example, frames), len(frames), backbone, seed)


def mentor_from_clean(predictor: Predictor, stream: Stream, backbone_name: str | None = None) -> Mentor:
    network = predictor.network
    assert isinstance(network, SegmentationNetwork)
    backbone = Backbone(backbone_name or DEFAULT, network.device)
    frames = clean_inputs(predictor, stream, MENTOR_FRAMES)
    head = head_from(network, frames, lambda images: network(images).logits, backbone)
    return Mentor(head, "", backbone, predictor.class_map)
