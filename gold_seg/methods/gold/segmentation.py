"""`gold` in segmentation. A frame's way, in the order of this file:

1. One pass predicts it, with statistics that are corrected as far as the gate is open (`core/statistics/tracking.py`).
   While the gate is fully open, a lesson's weights stand in for the model's.
2. The guard drops a bad frame, and starts over after a prediction that is not finite.
3. The tracker's new state is kept.
4. The learner trains the adapter, and the normalisation layers as often as the budget allows. With `mentor_every`,
   the adapter follows the mentor instead.
5. The guard undoes a collapse.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from gold_seg.core.classifier import as_samples
from gold_seg.core.guard import INPUT_FAULTS, input_faults, thinned
from gold_seg.core.learning.crops import crop_width, full_height_crop
from gold_seg.core.learning.losses import entropy, soft_likelihood_ratio
from gold_seg.core.learning.teacher import pull, substituted
from gold_seg.core.network import Output
from gold_seg.core.state import Stateful
from gold_seg.core.statistics.frames import FrameStatistics
from gold_seg.core.statistics.layers import NORM_LAYERS
from gold_seg.core.statistics.moments import Moments
from gold_seg.core.statistics.settings import TrackerSettings
from gold_seg.core.statistics.tracking import SCALARS
from gold_seg.core.subspace.golden_subspace import SubspaceSettings
from gold_seg.errors import cause_of
from gold_seg.methods.gold.base import Frequencies, Gold
from gold_seg.methods.gold.mentored import MentoredLearner
from gold_seg.settings import require_range

logger = logging.getLogger(__name__)
#: At or below the first budget nothing is learnt by gradient.
GRADIENT_FREE, USUAL_BUDGET = 1.15, 1.35
#: In plain passes: the prediction with its statistics, and a step on a whole frame. Constants keep a run repeatable.
PREDICTION_COST, STEP_COST = 1.04, 2.3
#: A narrower crop shows too little of the scene, so a smaller budget takes fewer steps instead.
LEAST_CROP_FRACTION = 1 / 2
#: S steps on this fraction of the features.
FEATURE_FRACTION = 1 / 4
#: With the gate shut, what was learnt halves with every frame.
RELAXATION = 0.5
#: A model with no gate also steps on clean frames, where the whole rate does harm.
UNGATED_RATE = 0.5


@dataclass
class SegmentationSettings(TrackerSettings, SubspaceSettings):
    #: The cost to aim for, in plain forward passes. It sets how often the network takes a step. Unless it is
    #: given, it is `USUAL_BUDGET`, or 1 with a mentor or a lesson.
    budget: float | None = None
    #: The mentor sees every so-manyth frame while the gate is open, and with 0 none.
    mentor_every: int = 0
    learner: Literal["confidence"] = "confidence"
    lr: float = 0.018
    subspace_lr: float = 4e-4
    #: The fraction of the way back to the source after each step, of the network and of S.
    pull_back: float = 0.06
    subspace_pull_back: float = 0.02
    #: A pixel weighs its predicted class's running frequency to the power −balance.
    balance: float = 0.5
    #: A crop has at most about this many pixels, whatever the budget, which bounds memory.
    step_pixels: int = 200_000

    def __post_init__(self) -> None:
        TrackerSettings.__post_init__(self)
        SubspaceSettings.__post_init__(self)
        require_range(self, 1, math.inf, "budget", "step_pixels")
        require_range(self, 0, math.inf, "lr", "subspace_lr", "mentor_every")
        require_range(self, 0, 1, "pull_back", "subspace_pull_back", "balance")


class Seen(NamedTuple):
    """A pass that has changed nothing yet."""

    output: Output
    frequencies: Frequencies
    #: The tracker's next state, and the statistics that its layers used.
    state: Tensor
    used: list[Moments]
    #: All that the host needs to know, so that a GPU is waited for once: the input's faults, the logits' sum, the
    #: highest running frequency, and the tracker's scalars.
    report: Tensor


class SegmentationGold(Gold):
    Settings = SegmentationSettings
    tasks = ("segmentation",)
    takes_calibration = True
    stateful = ("mentored",)
    statistics: FrameStatistics

    def setup(self) -> None:
        super().setup()
        calibration = self.source.calibration
        self.statistics = FrameStatistics(self.network, self.settings, calibration.correction if calibration else None)
        self.lesson = calibration.lesson if calibration else {}
        self._taught_parameters = [self.network.model.get_parameter(name) for name in self.lesson]
        self.mentored = MentoredLearner(self) if self.settings.mentor_every else None
        self.budget = self.settings.budget or (1.0 if self.lesson or self.mentored else USUAL_BUDGET)
        if self.lesson and self.budget > GRADIENT_FREE:
            logger.warning("A lesson takes the place of gradient steps, so method.budget has no effect.")
        self.learner = ConfidenceLearner(self) if self.budget > GRADIENT_FREE and not self.lesson else None
        self.optimizer = self.learner.optimizer if self.learner else None
        self._see: Callable[..., Seen] = self.see

    @torch.no_grad()
    def see(self, images: Tensor, state: Tensor, frequencies_before: Tensor | None) -> Seen:
        """Tensor code alone, which `compile` turns into one graph."""
        faults = input_faults(self.network, images)
        run = partial(self.network, adapter=self.adapter if self.learner or self.mentored else None)
        output, state, used = self.statistics.tracked(run, images, state, ~faults.any())
        frequencies = self.frequencies(output.logits, frequencies_before)
        report = torch.cat([faults, torch.stack([output.logits.sum(), frequencies.running.max()]), state[-SCALARS:]])
        return Seen(output, frequencies, state, used, report)

    def look(self, images: Tensor) -> tuple[Seen, list[float]]:
        """With the report's values. A frame that turns the lesson on or off is seen again, with the other weights."""
        state = self.statistics.prepare(images)
        for taught in (self.taught, not self.taught):
            with self.weights(taught):
                seen = self._see(images, state, self.shares)
            *_, gate = report = seen.report.tolist()
            if not self.lesson or (gate == 1) == taught:
                break
        return seen, report

    def adapt(self, images: Tensor) -> Tensor:
        self.updated = False
        seen, report = self.look(images)
        faults, (total, highest, *scalars) = report[: len(INPUT_FAULTS)], report[len(INPUT_FAULTS) :]

        if fault := self.report_fault(faults):
            return self.predict_as_is(images) if fault == "not finite" else seen.output.logits
        if not math.isfinite(total):
            self.start_over("The prediction was not finite")
            return self.predict_as_is(images)

        self.statistics.keep(seen.state, seen.used, scalars)
        self.shares = seen.frequencies.running
        self.after_prediction(partial(self.learn, images, seen, highest))
        return seen.output.logits

    def learn(self, images: Tensor, seen: Seen, highest_frequency: float) -> None:
        if self.mentored:
            with self.weights(self.taught):
                self.updated = self.mentored.learn(images, seen.output, self.statistics.gate)
        if self.learner:
            self.updated |= self.learner.learn(images, seen.output, seen.frequencies.running)
            self.undo_collapse(images, seen.frequencies, highest_frequency)

    def infer(self, images: Tensor) -> Tensor:
        return self.look(images)[0].output.logits

    @property
    def taught(self) -> bool:
        """Whether the lesson was on for the last frame."""
        return bool(self.lesson and self.statistics.current) and self.statistics.gate == 1

    def weights(self, taught: bool) -> AbstractContextManager[None]:
        return substituted(self._taught_parameters, self.lesson.values()) if taught else nullcontext()

    @contextmanager
    def predicting_weights(self) -> Iterator[None]:
        with self.weights(self.taught), self.statistics.fixed():
            yield

    def on_windows(self, windows: Callable[[], Sequence[Tensor]]) -> AbstractContextManager[None]:
        return super().on_windows(windows) if self.frozen else self.statistics.judged_on(windows())

    def compile(self) -> None:
        self._see = torch.compile(self.see, fullgraph=True, dynamic=False)


class ConfidenceLearner(Stateful):
    """Sharpens predictions, class-balanced. It steps on crops, which bounds memory and the slowest frame."""

    stateful = ("credit",)

    def __init__(self, gold: SegmentationGold) -> None:
        self.gold, self.network, self.settings = gold, gold.network, gold.settings
        self.statistics, self.subspace, self.adapter = gold.statistics, gold.subspace, gold.adapter
        #: The part of the budget that has not been spent, in plain passes.
        self.credit = 0.0
        modules = [module for module in self.network.model.modules() if isinstance(module, NORM_LAYERS)]
        self.layers = [(module, own) for module in modules if (own := list(module.parameters(recurse=False)))]
        self.parameters = gold.make_trainable(parameter for _, own in self.layers for parameter in own)
        # Steps are relative to a layer's scale, and smaller in a deeper network, so one rate suits many models.
        rate = self.settings.lr / math.sqrt(max(1, len(self.layers)))
        groups: list[dict[str, Any]] = [
            {"params": own, "lr": rate * own[0].abs().mean().item()} for _, own in self.layers
        ]
        groups.append({"params": [self.adapter.scale], "lr": self.settings.subspace_lr, "betas": (0.9, 0.999)})
        self.rates = [group["lr"] for group in groups]
        self.optimizer = torch.optim.Adam(groups, betas=(0.5, 0.999), foreach=True)
        #: The narrowest crop that the model has not refused, or None if it takes no step at all.
        self.least_width: int | None = 0 if self.parameters and self.settings.lr else None

    def learn(self, images: Tensor, output: Output, frequencies: Tensor) -> bool:
        """`frequencies` are the classes' running ones. Returns whether the network took a step."""
        settings, gate, stepped = self.settings, self.statistics.gate, False
        if gate > 0:
            # What one scene teaches the network does harm in an unrelated one.
            self.credit += (self.gold.budget - PREDICTION_COST) * (self.statistics.steadiness > 0.5)
            stepped = self._step_network(images, frequencies)
            if self.adapter.scale.requires_grad and self.network.classifier.found:
                self._step_subspace(output.features, frequencies)
            for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
                group["lr"] = rate * (gate if self.statistics.gated else UNGATED_RATE)
            self.gold.apply_gradients()
            self.subspace.observe(thinned(output.features), thinned(output.logits))
        relaxation = RELAXATION * (1 - gate) ** 2
        pull(self.parameters, self.gold.originals.values(), max(relaxation, settings.pull_back * stepped))
        self.adapter.scale.data *= 1 - max(relaxation, settings.subspace_pull_back)
        return stepped

    def _step_network(self, images: Tensor, frequencies: Tensor) -> bool:
        (height, whole), place = images.shape[2:], torch.rand(()).item()
        fraction = max(LEAST_CROP_FRACTION, (self.gold.budget - PREDICTION_COST) / STEP_COST)
        wanted = crop_width(whole, min(fraction, self.settings.step_pixels / (height * whole)))
        while self.least_width is not None:
            width = min(whole, max(wanted, self.least_width))
            cost = STEP_COST * width / whole
            if self.credit < cost:
                return False
            left = int(place * (whole - width + 1))
            try:
                with self.statistics.fixed():
                    logits = self.network(images[..., left : left + width], self.adapter).logits
                self._loss(soft_likelihood_ratio, logits, frequencies).backward(inputs=self._stepping())
            except Exception as error:  # some models pool over a fixed width, or take one size alone
                self.optimizer.zero_grad()
                self.least_width = 2 * width if width < whole else None
                if self.least_width is None:
                    self.gold.events.append(f"The model takes no gradient step, and adapts without: {cause_of(error)}")
            else:
                self.credit = min(self.credit - cost, cost)
                return True
        self.credit = 0.0
        return False

    def _stepping(self) -> list[Tensor]:
        """Deep layers would drift toward the commonest classes, unless they are BatchNorms that follow the stream."""
        layers = [layer for layer in self.statistics.surveyed or () if layer.depth >= self.settings.depth]
        deep = {layer.module for layer in layers if not (layer.is_batch_norm and layer.key in self.statistics.current)}
        return [each for module, own in self.layers if module not in deep for each in own]

    def _step_subspace(self, features: Tensor, frequencies: Tensor) -> None:
        """The features are given, so this needs no backward pass through the network."""
        if features.dim() == 4:
            features = full_height_crop(features, math.ceil(FEATURE_FRACTION * features.shape[3]))
        self._loss(entropy, self.network.classifier(features, self.adapter), frequencies).backward()

    def _loss(self, measure: Callable[[Tensor], Tensor], logits: Tensor, frequencies: Tensor) -> Tensor:
        samples = as_samples(logits[..., ::2, ::2] if logits.dim() == 4 else logits).float()
        weights = (frequencies + 1e-4).pow(-self.settings.balance)[samples.max(1).indices]
        return (weights * measure(samples)).sum() / weights.sum()
