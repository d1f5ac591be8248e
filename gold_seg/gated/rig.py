"""A camera of `gold` is its `Camera` and no weights, so a batch of cameras can share one pass."""

from functools import partial

import torch
from torch import Tensor

from gold_seg.core.network import Output
from gold_seg.gated.camera import Camera
from gold_seg.gated.frame import FramePass
from gold_seg.gated.segmentation import Readout, SegmentationGold
from gold_seg.methods.base import Method
from gold_seg.methods.cameras import Cameras, Parked
from gold_seg.models.segmentation.base import WHOLE_BATCH, Turn


def cameras_of(method: Method, count: int | None = None) -> Cameras:
    return (Rig if type(method) is SegmentationGold else Cameras)(method, count)


class Rig(Cameras):
    method: SegmentationGold

    def step(self, images: Tensor) -> Tensor:
        gold, states, lessons = self.method, [], 0
        for row in range(len(images)):
            self.switch(row)
            states.append(gold.statistics.prepare(images))
            lessons += bool(gold.stand_ins())
        weights = gold.lesson if 2 * lessons > len(images) else {}
        stacked = {name: torch.stack([state[name] for state in states]) for name in states[0]}
        with gold._running(), gold.using(weights):
            result, readouts = gold.forward(images, stacked, True)
        logits = result.output.logits
        for row, readout in enumerate(map(Readout.of, readouts.tolist())):
            self.switch(row)
            own = _row_of(result, row)
            # A camera whose gate wants other weights gets a pass of its own.
            fits = not gold.statistics.weights and gold.stand_ins(readout.gate).keys() == weights.keys()
            update = partial(gold.update, result=own, readout=readout) if fits else gold.adapt
            found = gold.step_by(update, images[row : row + 1])
            if found.data_ptr() != own.output.logits.data_ptr():
                logits = torch.cat([logits[:row], found, logits[row + 1 :]])
        return logits

    def _together(self) -> Turn | None:
        """The first batch goes row by row, which shows whether the layers keep the images in rows of their own."""
        frame = self.method.frame
        if self.method.frozen or not frame.tracker or not frame.layers:
            return None
        return None if any(layer.rows != 1 for layer in frame.layers) else Turn(WHOLE_BATCH, self.step)

    def _park(self) -> Parked:
        gold = self.method
        return Parked((gold.statistics, gold.steps, gold.checked), gold.events, gold.statistics.signals)

    def _resume(self, parked: Parked | None) -> None:
        gold = self.method
        camera, gold.steps, gold.checked = parked.state if parked else (Camera(gold.frame), 0, False)
        gold.events = parked.events if parked else []
        gold.use_camera(camera)


def _row_of(result: FramePass, row: int) -> FramePass:
    output, sample = (Output(*(maps[row : row + 1] for maps in each)) for each in (result.output, result.sample))
    used = [(mean[row], variance[row]) for mean, variance in result.used]
    return FramePass(output, {name: part[row] for name, part in result.state.items()}, used, sample, result.gate[row])
