"""Without gradients, `gold` has little state and never changes it in place. So its cameras can share one pass."""

from collections.abc import Callable

import torch
from torch import Tensor

from gold_seg.core.guard import INPUT_FAULTS
from gold_seg.core.network import Output
from gold_seg.core.statistics.moments import Moments
from gold_seg.core.statistics.tracking import SCALARS
from gold_seg.methods.base import Method
from gold_seg.methods.cameras import Cameras
from gold_seg.methods.gold.segmentation import Report, Seen, SegmentationGold, faults_by_row
from gold_seg.models.segmentation.base import WHOLE_BATCH, Turn


def cameras_of(method: Method, count: int | None = None) -> Cameras:
    gradient_free = type(method) is SegmentationGold and not method.learner and not method.mentored
    return (GradientFreeCameras if gradient_free else Cameras)(method, count)


class GradientFreeCameras(Cameras):
    method: SegmentationGold

    def __init__(self, method: Method, count: int | None = None) -> None:
        super().__init__(method, count)
        self._see = torch.compile(self.see, fullgraph=True, dynamic=False) if self.method.compiled else self.see

    @torch.no_grad()
    def see(self, images: Tensor, states: Tensor) -> tuple[Output, Tensor, list[Moments], Tensor]:
        """As `SegmentationGold.see`, with a row for each camera."""
        network = self.method.network
        faults = faults_by_row(network, images).view(len(images), -1)
        output, states, used = self.method.statistics.tracked(network, images, states, ~faults.any(1))
        report = torch.cat([faults, output.logits.sum((1, 2, 3))[:, None], states[:, -SCALARS:]], 1)
        return output, states, used, report

    def step(self, images: Tensor) -> Tensor:
        gold, before, taught = self.method, [], []
        for row in range(len(images)):
            self.switch(row)
            before.append(gold.statistics.prepare(images))
            taught.append(gold.taught)
        most_taught = 2 * sum(taught) > len(taught)
        with gold._running(), gold.weights(most_taught):
            output, states, used, report = self._see(images, torch.stack(before))
        by_layer = [zip(mean, variance, strict=True) for mean, variance in used]
        logits = output.logits
        for row, values in enumerate(report.tolist()):
            self.switch(row)
            faults, (total, *scalars) = values[: len(INPUT_FAULTS)], values[len(INPUT_FAULTS) :]
            part = slice(row, row + 1)
            seen = Seen(Output(*(maps[part] for maps in output)), None, states[row], [next(each) for each in by_layer])
            # A camera whose gate wants the other weights gets a pass of its own.
            if not gold.lesson or (scalars[-1] == 1) == most_taught:
                gold.foreseen = seen, Report([faults], total, 0.0, scalars)
            own = gold.step(images[part])
            if own.data_ptr() != seen.output.logits.data_ptr():
                logits = torch.cat([logits[:row], own, logits[row + 1 :]])
        return logits

    def _together(self) -> Turn | None:
        """The first batch goes row by row, which shows whether the layers keep the images in rows of their own."""
        statistics = self.method.statistics
        if self.method.frozen or statistics.surveyed is None or any(layer.rows != 1 for layer in statistics.surveyed):
            return None
        for row in self._last:
            self.switch(row)
            self.method.catch_up()
        return Turn(WHOLE_BATCH, self.step) if statistics.tracker else None

    def _set_aside(self) -> Callable[[], None]:
        gold, statistics = self.method, self.method.statistics
        own = {name: getattr(gold, name) for name in ("steps", "shares", "checked")}
        tracked = {name: getattr(statistics, name) for name in statistics.of_stream}
        draws = gold.random_state.state_dict()

        def restore() -> None:
            vars(gold).update(own)
            vars(statistics).update(tracked)
            gold.random_state.load_state_dict(draws)

        return restore
