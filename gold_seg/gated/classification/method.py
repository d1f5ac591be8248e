"""`gold` in classification, where one image is one sample, so the model learns from augmented views."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from gold_seg.core.guard import input_faults
from gold_seg.core.learning.losses import symmetric_cross_entropy
from gold_seg.core.learning.views import blur_and_noise, jitter_colours, shift_half_pixel, warp
from gold_seg.core.network import Output
from gold_seg.core.normalization import BatchStatistics, norm_parameters
from gold_seg.core.state import Stateful
from gold_seg.core.statistics.moments import blend, source_moments
from gold_seg.gated.base import Frequencies, Gold
from gold_seg.gated.classification.class_runs import Concentration, RunPrior
from gold_seg.gated.classification.mirror import MirrorCheck
from gold_seg.gated.classification.scout import Scout
from gold_seg.gated.classification.statistics import StreamStatistics, ramp
from gold_seg.gated.settings import StreamSettings
from gold_seg.gold.subspace import SubspaceSettings
from gold_seg.gold.teacher import Teacher, pull
from gold_seg.settings import Fraction, NonNegative

#: At or below this budget the scout answers alone.
SCOUT_ALONE = 2.3
#: In plain passes: the student's and the teacher's predictions with the gate, and a step on all weights.
PREDICTION_COST, STEP_COST = 2.35, 3.95
IMAGES_PER_JITTER = 16
#: While the scout answers, what was learnt halves in this many images.
HALF_LIFE = 500
#: How many earlier answers an answer is ranked among, and how many of its own class those of all classes count for.
RECENT_ANSWERS, ALL_CLASSES = 256, 2
#: The teacher's weight rises from 0 to the student's as its mean margin goes between these fractions of the student's.
UNSURE, SURE = 0.65, 0.85
#: The earlier images in the means of the logits and of the margins.
MEAN_MEMORY = 32
MOST_CLASSES_FOR_ALL_WEIGHTS = 100


@dataclass
class ClassificationSettings(StreamSettings, SubspaceSettings):
    #: The cost to aim for, in plain forward passes. It sets how many of the images the network learns from.
    budget: Annotated[float, Field(ge=1)] = 3.3
    learner: Literal["consistency"] = "consistency"
    lr: NonNegative = 7e-4
    subspace_lr: NonNegative = 1e-3
    #: The images in one step, and whether to mirror them until that proves unsafe.
    step_images: Annotated[int, Field(ge=2)] = 48
    mirror: bool = True
    teacher_momentum: Fraction = 0.999
    #: "auto" is all weights in a model with BatchNorm and at most 100 classes, and the norm layers in any other.
    trains: Literal["auto", "all", "norm"] = "auto"
    #: Predictions that repeat more than this above chance are not of mixed classes. With 1, all count as mixed.
    mixed_below: Fraction = 0.05
    #: Whether the images before one count toward its class, while classes come in runs.
    run_prior: bool = True
    # The bases' settings whose defaults differ from segmentation's.
    agop_rate: Fraction = 0.1
    stream_share: Fraction = 1.0
    prior_images: NonNegative = 8.0
    first_momentum: Annotated[float, Field(ge=1e-6, le=1)] = 0.015
    last_momentum: Annotated[float, Field(ge=1e-6, le=1)] = 0.015
    gate_start: NonNegative = 0.12
    gate_full: float = 0.2
    restart_shift: NonNegative | None = None


class ClassificationGold(Gold):
    Settings = ClassificationSettings
    tasks = ("classification",)
    statistics: StreamStatistics

    def setup(self) -> None:
        super().setup()
        self.statistics = StreamStatistics(self.network.model, self.settings)
        self.learner = ConsistencyLearner(self)
        self.optimizer = self.learner.optimizer

    def adapt(self, images: Tensor) -> Tensor:
        self.updated = False
        if self.report_fault(input_faults(self.network, images).tolist()):
            return self.predict_as_is(images)
        output = self.learner.predict(images, learning=True)
        frequencies = self.frequencies(output.logits, self.shares)
        total, highest = torch.stack([output.logits.sum(), frequencies.running.max()]).tolist()
        if not math.isfinite(total):
            self.start_over("The prediction was not finite")
            return self.predict_as_is(images)
        self.shares = frequencies.running
        self.after_prediction(partial(self.learn, images, output, frequencies, highest))
        return output.logits

    def learn(self, images: Tensor, output: Output, frequencies: Frequencies, highest_frequency: float) -> None:
        if self.learner.scout.handed_over:
            self.updated = self.learner.learn(images, output)
            self.undo_collapse(images, frequencies, highest_frequency)
        else:
            self.learner.fade(1 - 0.5 ** (len(images) / HALF_LIFE))
            # The source weights can't collapse. The student is checked as soon as it answers again.
            self.next_check = self.steps + 1

    def infer(self, images: Tensor) -> Tensor:
        if input_faults(self.network, images).any():
            return self.predict_as_is(images)
        return self.learner.predict(images, learning=False).logits


class ConsistencyLearner(Stateful):
    """The student and a slow teacher, which sees the mirror image, predict together. The student then learns to give
    that answer for a distorted view. Images wait until there are `step_images`, so the batch size doesn't matter.

    That needs a shifted stream with mixed classes. On any other, the scout answers and what was learnt fades. Only
    the teacher's early layers follow the stream, as the scout's do, so it notices when classes stop coming mixed.
    """

    stateful = (
        *("credit", "teacher", "teacher_statistics", "mirror", "waiting"),
        *("scout", "prior", "concentration", "centre", "sureness", "answers"),
    )

    def __init__(self, gold: ClassificationGold) -> None:
        self.gold, self.network, self.settings = gold, gold.network, gold.settings
        self.statistics, self.subspace, self.adapter = gold.statistics, gold.subspace, gold.adapter
        #: How many images the budget has paid for, and no step has taken yet.
        self.credit = 0.0
        settings, model, classes = self.settings, self.network.model, self.network.classifier.classes
        learns = settings.budget > SCOUT_ALONE
        # This rate would wreck a transformer's weights, and one step's images show too few of many classes.
        suits_all = bool(self.statistics.layers) and classes <= MOST_CLASSES_FOR_ALL_WEIGHTS
        trains_all = settings.trains == "all" or (settings.trains == "auto" and suits_all)
        parameters = gold.make_trainable(model.parameters() if trains_all else norm_parameters(model)) if learns else []
        groups = [{"params": parameters}, {"params": [self.adapter.scale], "lr": settings.subspace_lr}]
        self.optimizer = torch.optim.Adam(groups, settings.lr, foreach=True) if learns else None
        self.teacher = Teacher(parameters, settings.teacher_momentum)
        self.teacher_statistics = StreamStatistics(model, settings, installed=False, early_only=True)
        self.view_statistics = BatchStatistics(model, installed=False)
        self.mirror = MirrorCheck(classes, settings.mirror)
        self.scout = Scout(gold, self.statistics, alone=not learns)
        self.prior, self.concentration = RunPrior(classes), Concentration(classes)
        #: Running means of the teacher's logits and of both models' margins, and recent (class, margin) pairs.
        self.centre, self.sureness, self.answers = (
            torch.zeros(shape, device=self.network.device) for shape in ((classes,), (2,), (0, 2))
        )
        #: Images, their features and their predictions.
        self.waiting: list[tuple[Tensor, Tensor, Tensor]] = []

    @torch.no_grad()
    def predict(self, images: Tensor, learning: bool) -> Output:
        """With `learning`, this is the stream's next batch. Without, nothing changes."""
        parts = self.scout, self.prior, self.concentration, self.teacher_statistics
        kept = [] if learning else [(part, part.state_dict()) for part in parts]
        try:
            features, logits = self._answer(images, learning)
            # A prediction that is not finite is the guard's to deal with.
            if self.settings.run_prior and logits.isfinite().all():
                # Early statistics take away most of a model's bias, and cost accuracy in a long run of one class.
                scout = self.scout.statistics
                adapted = bool(scout.layers) and scout.gate > 0 and not self.scout.handed_over
                logits = self.prior.correct(logits, unbiased=adapted)
        finally:
            for part, state in kept:
                part.load_state_dict(state)
        if learning:
            self.statistics.shift, self.statistics.gate = self.scout.statistics.shift, self.scout.statistics.gate
        return Output(features, logits)

    def _answer(self, images: Tensor, learning: bool) -> Output:
        """The scout's pass is spared for as long as the teacher, too, sees mixed classes."""
        scout, taught = self.scout, None
        if scout.set_gate(images) == 1 and scout.handed_over:
            taught = self._teacher_logits(images)
            if self.concentration.observe(taught) <= self.settings.mixed_below:
                return self._with_student(images, taught, learning)
        cautious = scout.answer(images)
        if not scout.handed_over:
            return cautious
        self.concentration.level = scout.concentration.level
        return self._with_student(images, self._teacher_logits(images) if taught is None else taught, learning)

    def _teacher_logits(self, images: Tensor) -> Tensor:
        pixels = self.network.to_pixels(images)
        view = self.network.from_pixels(_softened(pixels.flip(3) if self.mirror.safe else pixels))
        self.teacher_statistics.expect_batch()
        with self.teacher.applied(), self.teacher_statistics.applied():
            return self.network(view).logits

    def _with_student(self, images: Tensor, taught: Tensor, learning: bool) -> Output:
        features, logits = self.network(images, self.adapter)
        if learning and self.mirror.safe:
            self.mirror.observe(logits, taught)
            if not self.mirror.safe:
                self.gold.events.append("Mirroring changes the class of some images, so none is mirrored any more.")
        # With mixed classes, taking away the mean does most of what the teacher's deep statistics would have done.
        rate = len(images) / (len(images) + MEAN_MEMORY)
        centre = self.centre.lerp(taught.mean(0), rate)
        both = torch.stack([logits, taught - centre])
        # Softening wipes out a fine detail, such as a digit in fog. The teacher is then less sure, and counts less.
        sureness = self.sureness.lerp(_margins(both).mean(1), rate)
        weight = ramp((sureness[1] / sureness[0]).item(), UNSURE, SURE)
        if learning:
            self.centre, self.sureness = centre, sureness
        return Output(features, both[0].lerp(both[1], weight / (1 + weight)))

    def learn(self, images: Tensor, output: Output) -> bool:
        """Returns whether the network took a step."""
        taken = self._chosen(output.logits)
        if self.waiting and self.waiting[0][0].shape[1:] != images.shape[1:]:
            self.waiting = []
        if len(taken):
            self.waiting.append((images[taken], output.features[taken], output.logits[taken]))
        size, stepped = self.settings.step_images, False
        while sum(len(each[0]) for each in self.waiting) >= size:
            queued, features, targets = (torch.cat(column) for column in zip(*self.waiting, strict=True))
            self.waiting = [(queued[size:], features[size:], targets[size:])]
            self._step(queued[:size], targets[:size])
            self.subspace.observe(features[:size], targets[:size])
            stepped = True
        return stepped

    def _chosen(self, logits: Tensor) -> Tensor:
        """The indices of as many images as the budget allows. Sure answers are right more often, and teach more."""
        fraction = ramp(self.settings.budget, PREDICTION_COST, PREDICTION_COST + STEP_COST)
        latest = torch.stack([logits.argmax(1), _margins(logits)], 1)
        self.answers = torch.cat([self.answers[-RECENT_ANSWERS:], latest])
        # Ranked within their class as far as it has answers, or else hard classes would starve.
        same, surer = latest[:, :1] == self.answers[:, 0], latest[:, 1:] >= self.answers[:, 1]
        ranks = ((same & surer).sum(1) + ALL_CLASSES * surer.float().mean(1)) / (same.sum(1) + ALL_CLASSES)
        sure = (ranks >= min(0.5, 1 - fraction)).nonzero()[:, 0]
        self.credit = min(self.credit, self.settings.step_images) + len(logits) * fraction
        taken = sure[: int(self.credit)]
        self.credit -= len(taken)
        return taken

    def _step(self, images: Tensor, targets: Tensor) -> None:
        pixels = torch.cat([jitter_colours(each) for each in self.network.to_pixels(images).split(IMAGES_PER_JITTER)])
        view = self.network.from_pixels(blur_and_noise(warp(pixels, len(pixels), self.mirror.safe)))
        with self.view_statistics.applied():
            logits = self.network(view, self.adapter).logits
        if logits.requires_grad:
            symmetric_cross_entropy(logits, targets).mean().backward()
        self.gold.apply_gradients()
        self.teacher.update()
        self.teacher_statistics.settle(self.statistics.current, 1 - self.settings.teacher_momentum)

    def fade(self, fraction: float) -> None:
        """Toward the scout, statistics included, because the student is the model that is frozen and exported."""
        for weights in (self.teacher.parameters, self.teacher.values):
            pull(weights, self.gold.originals.values(), fraction)
        current = self.statistics.current
        for name, cautious in self.scout.statistics.current.items():
            current[name] = blend(current.get(name, cautious), cautious, fraction)
        layers, settled = self.statistics.layers, self.teacher_statistics.settled
        self.teacher_statistics.settle({name: source_moments(layers[name]) for name in settled}, fraction)
        self.statistics.restart()
        self.teacher_statistics.restart()
        self.waiting = []
        self.adapter.scale.data *= 1 - fraction


def _softened(pixels: Tensor) -> Tensor:
    """Half a pixel there and back: the picture in its place, with less than half of its pixel noise."""
    return shift_half_pixel(shift_half_pixel(pixels).flip(2, 3)).flip(2, 3)


def _margins(logits: Tensor) -> Tensor:
    """How sure each answer is. Its probability would round to 1."""
    best, second = logits.topk(2).values.unbind(-1)
    return best - second
