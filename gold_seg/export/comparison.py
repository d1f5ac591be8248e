"""A written graph against the module that it was traced from."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gold_seg.core.network import Network
from gold_seg.errors import cause_of

logger = logging.getLogger(__name__)
Arrays = dict[str, np.ndarray]
Run = Callable[[Arrays], Sequence[np.ndarray]]
COMPARED_FRAMES = 4
#: By precision, in percent: less agreement than this is worth a warning.
LEAST_AGREEMENT = {"fp32": 99, "fp16": 97, "int8": 90}


def generated_frames(network: Network, example: Tensor) -> list[Tensor]:
    """Patches of colour that grow darker, so that a gate opens."""
    generator = torch.Generator().manual_seed(0)
    coarse = F.interpolate(torch.rand(len(example), 3, 6, 8, generator=generator), example.shape[2:], mode="bilinear")
    pixels = coarse.lerp(torch.rand(coarse.shape, generator=generator), 0.1)
    network.to_pixels(example)  # where the input's scale is guessed, the example shows it
    return [network.from_pixels(pixels * light).contiguous() for light in (1, 0.5, 0.2)]


def played(run: Run, inputs: dict[str, Tensor], frames: Sequence[Tensor]) -> Iterator[tuple[Arrays, np.ndarray]]:
    """Each frame's inputs and logits. If there is a state among the `inputs`, it goes from frame to frame."""
    state = {"state": inputs["state"].numpy()} if "state" in inputs else {}
    for frame in frames:
        feeds = {"input": frame.contiguous().numpy()} | state
        outputs = run(feeds)
        state = {"state": outputs[1]} if state else {}
        yield feeds, outputs[0]


@torch.no_grad()
def in_pytorch(module: nn.Module, feeds: Arrays) -> list[np.ndarray]:
    outputs = module(*map(torch.tensor, feeds.values()))
    return [each.numpy() for each in ([outputs] if isinstance(outputs, Tensor) else outputs)]


def compare(path: Path, module: nn.Module, inputs: dict[str, Tensor], frames: Sequence[Tensor], precision: str) -> str:
    """One line. A graph that fails is kept, since it may be meant for another runtime."""
    import onnxruntime

    frames = frames[:: max(1, len(frames) // COMPARED_FRAMES)][:COMPARED_FRAMES]
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    try:
        session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        found = [logits for _, logits in played(partial(session.run, None), inputs, frames)]
    except Exception as error:  # its errors share no base class
        logger.warning("ONNX Runtime can't run the graph: %s", cause_of(error))
        return "The graph could not be compared with PyTorch."
    pairs = zip(found, played(partial(in_pytorch, module), inputs, frames), strict=True)
    scores = np.array([(np.mean(_ids(ours) == _ids(own)), np.abs(ours - own).max()) for ours, (_, own) in pairs])
    agreement, difference = 100 * scores[:, 0].mean(), scores[:, 1].max()
    if agreement < LEAST_AGREEMENT[precision] or not np.isfinite(difference):
        logger.warning("The graph strays further from PyTorch than is usual in %s. Score it before use.", precision)
    return (
        f"In ONNX Runtime, {agreement:.2f}% of the graph's predictions on {len(frames)} frames equal PyTorch's, and "
        f"the logits differ by at most {difference:.2g}."
    )


def _ids(logits: np.ndarray) -> np.ndarray:
    return logits.argmax(1) if logits.shape[1] > 1 else logits > 0
