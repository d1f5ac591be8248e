"""`gold` on one frame, as one function: (images, state) → (prediction, next state).

It is tensor code with no branch on a value and no side effect. PyTorch calls it, `torch.compile` compiles it, the ONNX
exporter traces it, and a rig calls it with a row for each camera. Its parts each own an entry of the state:

    still        which pixels never move, and so stay out of the statistics     statistics/stillness.py
    hold         for how many more frames a lesson stays on                     here
    statistics   the running statistics and the gate, which correct the layers  statistics/tracking.py
    adapter      the subspace adapter, and its step in closed form              subspace/self_training.py
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gold_seg.core.classifier import Adapters
from gold_seg.core.guard import input_faults, is_finite
from gold_seg.core.network import Network, Output
from gold_seg.core.statistics.layers import NormLayer, survey
from gold_seg.core.statistics.moments import Moments
from gold_seg.core.statistics.replacement import replaced_statistics
from gold_seg.gated.closed_form import SelfTraining
from gold_seg.gated.correction import Correction, uncalibrated
from gold_seg.gated.probe import frailty
from gold_seg.gated.settings import TrackerSettings
from gold_seg.gated.stillness import Stillness
from gold_seg.gated.tracking import TrackedPass, Tracker
from gold_seg.gold.subspace import GoldenSubspace, SubspaceSettings
from gold_seg.settings import CountOrZero, Fraction, NonNegative

#: By part, a vector (S,), or (N, S) for N cameras. Zeros start a stream.
State = dict[str, Tensor]
Run = Callable[[Tensor, Adapters], Output]


@dataclass
class FrameSettings(TrackerSettings, SubspaceSettings):
    #: The length of the adapter's step. With 0 the adapter does nothing.
    adapter_rate: NonNegative = 3.0
    #: A pixel is still if it varies by less than this fraction of what is usual in the frame. With 0, none is.
    still_below: Fraction = 0.05
    #: A lesson stays on for this many frames after the gate would have shut.
    lesson_hold: CountOrZero = 2


class Seen(NamedTuple):
    """A pass, which has changed nothing."""

    output: Output
    #: The next one. After a frame with a fault it is the old one.
    state: State
    #: The statistics that the tracked layers normalised with, if all of them ran.
    used: list[Moments]
    #: The gate at which the frame was predicted.
    gate: Tensor


class Frame:
    """The parts and their constants, which all cameras share. Without a `subspace`, it has no adapter."""

    def __init__(
        self,
        network: Network,
        settings: FrameSettings,
        correction: Correction | None = None,
        subspace: GoldenSubspace | None = None,
    ) -> None:
        self.network, self.settings = network, settings
        taught = bool(correction and correction.taught)
        self.adapter: SelfTraining | None = None
        # A lesson is served as it was trained.
        if subspace and subspace.active and network.classifier.linear and settings.adapter_rate and not taught:
            self.adapter = SelfTraining(network.classifier, subspace.adapter.basis, settings.adapter_rate)
        self.tracker = Tracker(correction, settings) if correction else None
        self.stillness = Stillness(settings.still_below) if settings.still_below else None
        self.hold = settings.lesson_hold if taught else 0
        self.layers: list[NormLayer] | None = None

    def survey(self, images: Tensor) -> None:
        """The first frame shows which layers there are. If none can be tracked, the gate is always open."""
        if self.layers is None:
            self.layers = survey(self.network.model, lambda: self.network(images))
            probe = partial(frailty, self.network, like=images)
            if self.tracker is None and (correction := uncalibrated(self.layers, self.settings, probe)):
                self.tracker = Tracker(correction, self.settings)

    def initial_state(self) -> State:
        """The statistics come last, so that a graph's state ends with their `Scalars`."""
        sizes = {"adapter": self.adapter.size if self.adapter else 0}
        if self.tracker:
            sizes |= {"still": self.stillness.size if self.stillness else 0, "hold": min(1, self.hold)}
            sizes |= {"statistics": self.tracker.size}
        return {name: torch.zeros(size, device=self.network.device) for name, size in sizes.items() if size}

    def faults(self, images: Tensor) -> Tensor:
        """(N, 4): which of `INPUT_FAULTS` each image has. A classifier's batch is judged as a whole."""
        parts = images.split(1) if len(images) > 1 and self.network.task == "segmentation" else [images]
        return torch.stack([input_faults(self.network, part) for part in parts])

    def __call__(
        self,
        images: Tensor,
        state: State,
        usable: Tensor,
        run: Run,
        *,
        whole: Moments | None = None,
        windows: int = 1,
        masked: bool = True,
    ) -> Seen:
        """`usable` is a boolean scalar, or (N,) where row i of `images` is camera i. `run` is the network.

        `whole` and `windows` are as in `TrackedPass`. A caller that knows of no still pixel saves time by `masked`.
        """
        after, tracked = dict(state), None
        if self.tracker:
            moving = None
            if self.stillness and windows == 1:
                moving = self.stillness.moving(state["still"]) if masked else None
                after["still"] = self.stillness.step(state["still"], images)
            held = state["hold"][..., 0] > 0 if self.hold else None
            count = 1 if usable.dim() else len(images)
            tracked = TrackedPass(self.tracker, state["statistics"], usable, count, whole, windows, moving, held)

        def gate() -> Tensor:
            """The first tracked layer decides it, in the middle of the pass."""
            return tracked.plan.scalars.gate if tracked and tracked.plan else torch.ones_like(usable, dtype=torch.float)

        adapter = self.adapter.gated(state["adapter"], gate) if self.adapter else None
        if tracked:
            with replaced_statistics(tracked.tracker.layers, tracked.choose):
                output = run(images, adapter)
            after["statistics"] = tracked.next_state()
        else:
            output = run(images, adapter)
        if self.adapter:
            after["adapter"] = self.adapter.step(state["adapter"], output.logits, gate())
        if self.hold and tracked and tracked.plan:
            needed = (gate() >= 1) & (tracked.plan.scalars.shift > self.settings.gate_start)
            after["hold"] = torch.where(needed[..., None], float(self.hold), (state["hold"] - 1).clamp_min(0))
        for name in [name for name in after if name != "statistics"]:
            sound = usable & is_finite(after[name], by_row=True)
            after[name] = torch.where(sound[..., None], after[name], state[name])
        return Seen(output, after, tracked.statistics() if tracked else [], gate())
