"""The cautious half of `gold` in classification, which also decides when the other half is safe."""

from torch import Tensor

from gold_seg.core.network import Output
from gold_seg.core.state import Stateful
from gold_seg.gated.classification.class_runs import FIRST_CONCENTRATION, Concentration
from gold_seg.gated.classification.shift_probe import ShiftProbe
from gold_seg.gated.classification.statistics import StreamStatistics, ramp
from gold_seg.methods.base import Method

#: When the scout takes over, the student's statistics start its own, and count for this many images.
INHERITED_IMAGES = 16


class Scout(Stateful):
    """The source weights, with the early layers' statistics taken from the stream as far as the gate is open.

    It learns nothing, and a run of one class hardly misleads it. So its predictions show whether classes come mixed,
    which those of a model with the stream's deep statistics can't: they are spread over all classes in any case.
    """

    stateful = ("probe", "statistics", "concentration", "handed_over")

    def __init__(self, method: Method, student: StreamStatistics, alone: bool) -> None:
        self.method, self.network, self.settings = method, method.network, method.settings
        self.student, self.alone = student, alone
        self.probe = ShiftProbe(self.network)
        self.statistics = StreamStatistics(self.network.model, self.settings, installed=False, early_only=True)
        self.concentration = Concentration(self.network.classifier.classes)
        self.handed_over = False

    def set_gate(self, images: Tensor) -> float:
        statistics, settings = self.statistics, self.settings
        # Without BatchNorm there is nothing to measure against, and the gate stays open.
        if statistics.layers:
            with self.method.source_weights():
                statistics.shift = self.probe.measure(images)
            statistics.gate = ramp(statistics.shift, settings.gate_start, settings.gate_full)
        return statistics.gate

    def answer(self, images: Tensor) -> Output:
        """Also sets `handed_over`: whether the gate is wide open and classes come mixed, so the student may answer."""
        statistics = self.statistics
        if self.handed_over:
            statistics.running = dict(self.student.running)
            statistics.images = min(self.student.images, INHERITED_IMAGES)
            self.concentration.level = FIRST_CONCENTRATION
        if not statistics.gate:
            statistics.restart()
        statistics.expect_batch()
        with self.method.source_weights(), statistics.applied():
            output = self.network(images)
        mixed = self.concentration.observe(output.logits) <= self.settings.mixed_below
        self.handed_over = mixed and statistics.gate == 1 and not self.alone
        return output
