"""Frames as a network takes them, and as they are kept for training."""

import io
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gold_seg.models.devices import area_scaled
from gold_seg.models.segmentation.base import SegmentationNetwork

#: Labels are kept at the size of the logits, and at no more than this many rows.
LABEL_ROWS = 128


class Example(NamedTuple):
    """A frame as `packed` gives it, and the log-probabilities (1, C, h, w) to learn.

    `truth` has the class ids to judge by: those that people gave it, in the user's classes.
    """

    frame: Tensor
    target: Tensor
    truth: Tensor | None = None


def packed(network: SegmentationNetwork, images: Tensor) -> Tensor:
    """One input of the network as the bytes of a JPEG file, with the colours at full resolution."""
    pixels, file = network.to_pixels(images)[0].float().clamp(0, 1).mul(255).round().byte(), io.BytesIO()
    Image.fromarray(pixels.permute(1, 2, 0).cpu().numpy()).save(file, "JPEG", quality=95, subsampling=0)
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)


def decoded(frame: Tensor) -> Tensor:
    """uint8 RGB (1, 3, H, W), on the host."""
    image = Image.open(io.BytesIO(frame.cpu().numpy().tobytes()), formats=["JPEG"])
    return torch.from_numpy(np.array(image)).permute(2, 0, 1)[None]


def unpacked(network: SegmentationNetwork, frame: Tensor) -> Tensor:
    return network.from_pixels(decoded(frame).to(network.device) / 255)


def coarse(logits: Tensor) -> Tensor:
    rows, columns = logits.shape[2:]
    size = LABEL_ROWS, max(1, round(columns * LABEL_ROWS / rows))
    return area_scaled(logits, size) if rows > LABEL_ROWS else logits
