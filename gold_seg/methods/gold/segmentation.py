"""`gold` in segmentation. A frame's way, in the order of this file:

1. One pass predicts it, with statistics that are corrected as far as the gate is open (`core/statistics/tracking.py`).
   While the gate is fully open, a lesson's weights stand in for the model's.
2. The guard drops a bad frame, and starts over after a prediction that is not finite.
3. The tracker's new state is kept.
4. The learner trains the adapter, and the normalisation layers as often as the budget allows. With `mentor_every`,
   the adapter follows the mentor instead.
5. The guard undoes a collapse.

`cameras.py` lets several cameras share step 1.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from gold_seg.core.classifier import as_samples
from gold_seg.core.guard import INPUT_FAULTS, input_faults, thinned
from gold_seg.core.learning.crops import crop_width, full_height_crop
from gold_seg.core.learning.losses import entropy, soft_likelihood_ratio
from gold_seg.core.learning.teacher import pull, substituted
from gold_seg.core.network import Network, Output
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
#: In float16, a mean loss's gradients would round to 0.
LOSS_SCALE = 256.0
#: Features that differ from the plain model's by less than this fraction differ by rounding alone.
LEAST_EFFECT = 1e-5
CANNOT_ACT = (
    "gold can't act on this model: its features are those that it has without adaptation. gold needs BatchNorm in the "
    f"early layers, other normalisation layers and a budget above {GRADIENT_FREE}, or a calibration that corrects "
    "something. `gold-seg calibrate` also takes a model whose BatchNorm was folded away."
)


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
    #: Only a learner needs them.
    frequencies: Frequencies | None
    #: The tracker's next state, and the statistics that its layers used.
    state: Tensor
    used: list[Moments]


class Report(NamedTuple):
    """All that the host needs to know of a pass, so that a GPU is waited for once."""

    #: By image, which of `INPUT_FAULTS` it has.
    faults: list[list[float]]
    #: The logits' sum, the highest running frequency, and the tracker's `Scalars`.
    total: float
    highest: float
    scalars: list[float]

    @property
    def sound(self) -> list[bool]:
        return [not any(faults) for faults in self.faults]


def faults_by_row(network: Network, images: Tensor) -> Tensor:
    """(N, 4), or (4,) for one image, and for a classifier's batch, which is judged as a whole."""
    if len(images) == 1 or network.task == "classification":
        return input_faults(network, images)
    return torch.stack([input_faults(network, image) for image in images.split(1)])


class SegmentationGold(Gold):
    Settings = SegmentationSettings
    tasks = ("segmentation",)
    takes_calibration = True
    stateful = ("mentored", "checked")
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
        self._see: Callable[..., tuple[Seen, Tensor]] = self.see
        self.compiled = False
        #: The next frame's pass, where it was part of one for several cameras.
        self.foreseen: tuple[Seen, Report] | None = None
        #: Whether `check_effect` has had its turn.
        self.checked = False

    @torch.no_grad()
    def see(self, images: Tensor, state: Tensor, frequencies_before: Tensor | None) -> tuple[Seen, Tensor]:
        """Tensor code alone, which `compile` turns into one graph. Also returns the `Report`, flat."""
        faults = faults_by_row(self.network, images)
        run = partial(self.network, adapter=self.adapter if self.learner or self.mentored else None)
        output, state, used = self.statistics.tracked(run, images, state, ~faults.any())
        frequencies = self.frequencies(output.logits, frequencies_before)
        figures = torch.stack([output.logits.sum(), frequencies.running.max()])
        return Seen(output, frequencies, state, used), torch.cat([figures, faults.flatten(), state[-SCALARS:]])

    def look(self, images: Tensor) -> tuple[Seen, Report]:
        """A frame that turns the lesson on or off is seen again, with the other weights."""
        state = self.statistics.prepare(images)
        for taught in (self.taught, not self.taught):
            with self.weights(taught):
                seen, flat = self._see(images, state, self.shares)
            total, highest, *rest = flat.tolist()
            if not self.lesson or (rest[-1] == 1) == taught:
                break
        end, kinds = len(rest) - (SCALARS if len(state) else 0), len(INPUT_FAULTS)
        return seen, Report([rest[start : start + kinds] for start in range(0, end, kinds)], total, highest, rest[end:])

    def adapt(self, images: Tensor) -> Tensor:
        (seen, report), self.foreseen, self.updated = self.foreseen or self.look(images), None, False
        faults = [self.report_fault(each, row if report.faults[1:] else None) for row, each in enumerate(report.faults)]
        if all(faults):
            return self.predict_as_is(images) if "not finite" in faults else seen.output.logits
        if any(faults):
            return self.apart(images, report.sound, SegmentationGold.adapt)
        if not math.isfinite(report.total):
            self.start_over("The prediction was not finite")
            return self.predict_as_is(images)

        self.statistics.keep(seen.state, seen.used, report.scalars)
        self.shares = seen.frequencies and seen.frequencies.running
        logits = seen.output.logits
        if self.deferring:  # the caller may change the logits in place
            seen = seen._replace(output=Output(seen.output.features, logits.clone()))
        self.after_prediction(partial(self.learn, images, seen, report.highest))
        return logits

    def apart(self, images: Tensor, sound: list[bool], run: Callable[["SegmentationGold", Tensor], Tensor]) -> Tensor:
        """A batch's bad images would spoil the statistics of the others, so those are seen again without them."""
        kept = torch.tensor(sound, device=images.device)
        rest = self.predict_as_is(images[~kept])
        logits = rest.new_empty(len(images), *rest.shape[1:])
        logits[~kept], logits[kept] = rest, run(self, images[kept])
        return logits

    def learn(self, images: Tensor, seen: Seen, highest_frequency: float) -> None:
        self.check_effect(images, seen.output.features)
        if self.mentored:
            with self.weights(self.taught):
                self.updated = self.mentored.learn(images, seen.output, self.statistics.gate)
        if self.learner and seen.frequencies:
            self.updated |= self.learner.learn(images, seen.output, seen.frequencies.running)
            self.undo_collapse(images, seen.frequencies, highest_frequency)

    def check_effect(self, images: Tensor, features: Tensor) -> None:
        """Once, when adaptation should show, compare with the plain model. That finds any cause of doing nothing."""
        if self.checked or self.statistics.gate < 0.5 or self.mentored or self.name != "gold":
            return
        if self.learner and self.learner.awaits_first_step:
            return
        self.checked = True
        with self.source_weights(), torch.random.fork_rng(devices=[]):
            plain = self.network(images).features
        if (features - plain).norm() <= LEAST_EFFECT * plain.norm():
            logger.warning(CANNOT_ACT)
            self.events.append(CANNOT_ACT)

    def infer(self, images: Tensor) -> Tensor:
        seen, report = self.look(images)
        mixed = any(report.sound) and not all(report.sound)
        return self.apart(images, report.sound, SegmentationGold.infer) if mixed else seen.output.logits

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
        if self.frozen:
            return super().on_windows(windows)
        parts = windows()
        if len(parts[0]) > 1:
            sound = torch.stack([~faults_by_row(self.network, part).any(1) for part in parts]).any(0)
            parts = [part[sound] for part in parts] if sound.any() else parts
        return self.statistics.judged_on(parts)

    def compile(self) -> None:
        self._see, self.compiled = torch.compile(self.see, fullgraph=True, dynamic=False), True


class ConfidenceLearner(Stateful):
    """Sharpens predictions, class-balanced. It steps on crops, which bounds memory and the slowest frame."""

    stateful = ("credit", "precise", "has_stepped")

    def __init__(self, gold: SegmentationGold) -> None:
        self.gold, self.network, self.settings = gold, gold.network, gold.settings
        self.statistics, self.subspace, self.adapter = gold.statistics, gold.subspace, gold.adapter
        #: The part of the budget that has not been spent, in plain passes.
        self.credit = 0.0
        modules = [module for module in self.network.model.modules() if isinstance(module, NORM_LAYERS)]
        self.layers = [(module, own) for module in modules if (own := list(module.parameters(recurse=False)))]
        self.parameters = gold.make_trainable(parameter for _, own in self.layers for parameter in own)
        # Adam's moments underflow in 16 bits, and its steps round away. So such weights follow float32 copies.
        self.coarse = [each for each in self.parameters if each.element_size() < 4]
        self.precise = [nn.Parameter(each.detach().float(), requires_grad=False) for each in self.coarse]
        copies = dict(zip(self.coarse, self.precise, strict=True))
        self.optimized = [copies.get(each, each) for each in self.parameters]
        self.originals = [each.detach().clone() for each in self.optimized]
        self.loss_scale = LOSS_SCALE if next(self.network.model.parameters()).dtype == torch.float16 else 1.0
        # Steps are relative to a layer's scale, and smaller in a deeper network, so one rate suits many models.
        rate = self.settings.lr / math.sqrt(max(1, len(self.layers)))
        groups: list[dict[str, Any]] = [
            {"params": [copies.get(each, each) for each in own], "lr": rate * own[0].abs().mean().item()}
            for _, own in self.layers
        ]
        groups.append({"params": [self.adapter.scale], "lr": self.settings.subspace_lr, "betas": (0.9, 0.999)})
        self.rates = [group["lr"] for group in groups]
        self.optimizer = torch.optim.Adam(groups, betas=(0.5, 0.999), foreach=True)
        #: The narrowest crop that the model has not refused, or None if it takes no step at all.
        self.least_width: int | None = 0 if self.parameters and self.settings.lr else None
        self.has_stepped = False

    @property
    def awaits_first_step(self) -> bool:
        return self.least_width is not None and not self.has_stepped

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
            self._apply_gradients(stepped)
            self.subspace.observe(thinned(output.features), thinned(output.logits))
        relaxation = RELAXATION * (1 - gate) ** 2
        pull(self.optimized, self.originals, max(relaxation, settings.pull_back * stepped))
        for coarse, precise in zip(self.coarse, self.precise, strict=True):
            coarse.data.copy_(precise)
        with torch.no_grad():
            self.adapter.scale.mul_(1 - max(relaxation, settings.subspace_pull_back))
        return stepped

    def _apply_gradients(self, stepped: bool) -> None:
        for coarse, precise in zip(self.coarse, self.precise, strict=True):
            precise.grad, coarse.grad = None if coarse.grad is None else coarse.grad.float(), None
        if self.loss_scale != 1:
            for each in (*self.optimized, self.adapter.scale):
                each.grad = None if each.grad is None else each.grad / self.loss_scale
        self.has_stepped |= stepped
        if stepped:
            self.gold.apply_gradients()
        elif self.adapter.scale.grad is not None:
            # Asking whether it is finite would wait for the GPU a second time.
            self.adapter.scale.grad.nan_to_num_(0, 0, 0)
            self.optimizer.step()
            self.optimizer.zero_grad()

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
                self.network.model.zero_grad()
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
        loss = (weights * measure(samples)).sum() / weights.sum()
        return loss if self.loss_scale == 1 else self.loss_scale * loss
