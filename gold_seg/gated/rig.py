"""Without a learner, a camera of `gold` is its `Camera` and no weights. So a batch of cameras can share one pass."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from gold_seg.core.network import Output
from gold_seg.gated.camera import Camera
from gold_seg.gated.frame import Seen
from gold_seg.gated.segmentation import Report, SegmentationGold
from gold_seg.methods.base import Method
from gold_seg.methods.cameras import Cameras
from gold_seg.models.segmentation.base import WHOLE_BATCH, Turn


def cameras_of(method: Method, count: int | None = None) -> Cameras:
    return (Rig if type(method) is SegmentationGold else Cameras)(method, count)


class Rig(Cameras):
    method: SegmentationGold

    @property
    def _weightless(self) -> bool:
        return not self.method.learner and not self.method.mentored

    def step(self, images: Tensor) -> Tensor:
        gold, states, taught, masked = self.method, [], [], False
        for row in range(len(images)):
            self.switch(row)
            states.append(gold.statistics.prepare(images))
            taught.append(gold.taught)
            masked |= gold.statistics.still > 0
        most_taught = 2 * sum(taught) > len(taught)
        stacked = {name: torch.stack([state[name] for state in states]) for name in states[0]}
        with gold._running(), gold.weights(most_taught):
            seen, reports = gold.see(images, stacked, True, masked)
        logits = seen.output.logits
        for row, report in enumerate(map(Report.of, reports.tolist())):
            self.switch(row)
            own, part = _row_of(seen, row), images[row : row + 1]
            # A camera whose gate wants the other weights gets a pass of its own.
            fits = not gold.lesson or (report.gate == 1) == most_taught
            found = gold.step_by(partial(gold.conclude, seen=own, report=report) if fits else gold.adapt, part)
            if found.data_ptr() != own.output.logits.data_ptr():
                logits = torch.cat([logits[:row], found, logits[row + 1 :]])
        return logits

    def _together(self) -> Turn | None:
        """The first batch goes row by row, which shows whether the layers keep the images in rows of their own."""
        frame = self.method.frame
        if self.method.frozen or not self._weightless or not frame.tracker or not frame.layers:
            return None
        if any(layer.rows != 1 for layer in frame.layers):
            return None
        for row in self._last:
            self.switch(row)
            self.method.catch_up()
        return Turn(WHOLE_BATCH, self.step)

    def _set_aside(self) -> Callable[[], None]:
        if not self._weightless:
            return super()._set_aside()
        gold = self.method
        camera, steps, checked, draws = gold.statistics, gold.steps, gold.checked, gold.random_state.state_dict()

        def restore() -> None:
            gold.take_up(camera)
            gold.steps, gold.checked = steps, checked
            gold.random_state.load_state_dict(draws)

        return restore

    def _start_anew(self) -> None:
        if self._weightless:
            self.method.take_up(Camera(self.method.frame))
        super()._start_anew()


def _row_of(seen: Seen, row: int) -> Seen:
    output = Output(*(maps[row : row + 1] for maps in seen.output))
    used = [(mean[row], variance[row]) for mean, variance in seen.used]
    return Seen(output, {name: part[row] for name, part in seen.state.items()}, used, seen.gate[row])
