"""`gold` on one frame, as one function: (images, state) → (prediction, next state).

It is tensor code with no branch on a value and no side effect. PyTorch calls it, `torch.compile` compiles it, the ONNX
exporter traces it, and a rig calls it with a row for each camera. The state's entries are:

    basis, scale   GOLD's V and S. The caller refreshes V from the AGOP, or leaves it out to keep it fixed.
    frequencies    the classes' running frequencies, for the step of S         closed_form.py
    statistics     the running statistics and the gate                         tracking.py
    hold           for how many more frames a lesson stays on
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gold_seg.core.classifier import Adapter
from gold_seg.core.guard import input_faults, is_finite
from gold_seg.core.network import Network, Output
from gold_seg.core.statistics.layers import NormLayer, survey
from gold_seg.core.statistics.moments import Moments
from gold_seg.core.statistics.replacement import replaced_statistics
from gold_seg.gated.closed_form import ClosedFormStep, adapted, sampled
from gold_seg.gated.correction import Correction, uncalibrated
from gold_seg.gated.probe import sensitivity
from gold_seg.gated.settings import TrackerSettings
from gold_seg.gated.tracking import TrackedPass, Tracker
from gold_seg.gold.subspace import GoldenSubspace, SubspaceSettings, effective_rank
from gold_seg.settings import NonNegative

#: By part, a vector (S,), or (N, S) for N cameras. Zeros start a stream.
State = dict[str, Tensor]
Run = Callable[[Tensor, Adapter | None], Output]


#: A lesson stays on for this many frames after the gate would have shut, so that a flicker doesn't switch it.
LESSON_HOLD = 2


@dataclass
class FrameSettings(TrackerSettings, SubspaceSettings):
    #: The length of the scaling vector's step. With 0 the adapter does nothing.
    adapter_rate: NonNegative = 3.0


class FramePass(NamedTuple):
    """A pass, which has changed nothing."""

    output: Output
    #: The next one. After a frame with a fault it is the old one.
    state: State
    #: The statistics that the tracked layers normalised with, if all of them ran.
    used: list[Moments]
    #: Some pixels of the `output`, for the AGOP.
    sample: Output
    #: The gate at which the frame was predicted.
    gate: Tensor


class Frame:
    """The parts and their constants, which all cameras share."""

    def __init__(self, network: Network, settings: FrameSettings, correction: Correction | None = None) -> None:
        self.network, self.settings, classifier = network, settings, network.classifier
        self.has_lesson = bool(correction and correction.has_lesson)
        #: As at the start of a stream. Each camera has a copy.
        self.subspace: GoldenSubspace | None = None
        # A lesson is served as it was trained.
        if classifier.linear and settings.basis != "none" and not self.has_lesson:
            self.subspace = GoldenSubspace(classifier, settings, effective_rank(classifier, settings))
            self.subspace.adapter.scale.requires_grad_(False)
            self.step = ClosedFormStep(classifier, settings.adapter_rate)
        self.tracker = Tracker(correction, settings) if correction else None
        self.layers: list[NormLayer] | None = None

    def survey(self, images: Tensor) -> None:
        """The first frame shows which layers there are. If none can be tracked, the gate is always open."""
        if self.layers is None:
            self.layers = survey(self.network.model, lambda: self.network(images))
            probe = partial(sensitivity, self.network, like=images)
            if self.tracker is None and (correction := uncalibrated(self.layers, self.settings, probe)):
                self.tracker = Tracker(correction, self.settings)

    def initial_state(self) -> State:
        """Without a basis. The statistics come last, so that a graph's state ends with their `Scalars`."""
        sizes = {"scale": self.subspace.rank, "frequencies": self.network.classifier.classes} if self.subspace else {}
        if self.tracker:
            sizes |= {"hold": int(self.has_lesson), "statistics": self.tracker.size}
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
    ) -> FramePass:
        """`usable` is a boolean scalar, or (N,) where row i of `images` is camera i. `run` is the network.

        `whole` and `windows` are as in `TrackedPass`.
        """
        after, tracked = dict(state), None
        if self.tracker:
            held = state["hold"][..., 0] > 0 if self.has_lesson else None
            count = 1 if usable.dim() else len(images)
            tracked = TrackedPass(self.tracker, state["statistics"], usable, count, whole, windows, held)
        basis = state.get("basis", self.subspace.adapter.basis) if self.subspace else None

        def gate() -> Tensor:
            """The first tracked layer decides it, in the middle of the pass."""
            return tracked.plan.scalars.gate if tracked and tracked.plan else torch.ones_like(usable, dtype=torch.float)

        adapter = None if basis is None else lambda features: adapted(features, basis, state["scale"], gate())
        if tracked:
            with replaced_statistics(tracked.tracker.layers, tracked.choose):
                output = run(images, adapter)
            after["statistics"] = tracked.next_state()
        else:
            output = run(images, adapter)

        sample, learnt = output, {}
        if basis is not None:
            sample = Output(sampled(output.features), sampled(output.logits))
            stepped = self.step(*sample, basis, state["scale"], state["frequencies"], gate())
            learnt = dict(zip(("scale", "frequencies"), stepped, strict=True))
        if self.has_lesson and tracked and tracked.plan:
            needed = (gate() >= 1) & (tracked.plan.scalars.shift > self.settings.gate_start)
            learnt["hold"] = torch.where(needed[..., None], float(LESSON_HOLD), (state["hold"] - 1).clamp_min(0))
        for name, part in learnt.items():
            after[name] = torch.where((usable & is_finite(part, by_row=True))[..., None], part, state[name])
        return FramePass(output, after, tracked.statistics() if tracked else [], sample, gate())
