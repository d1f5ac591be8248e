"""The learning half of `gold` in classification: a student, and its EMA teacher."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gold_seg.core.learning.losses import symmetric_cross_entropy
from gold_seg.core.learning.views import blur_and_noise, jitter_colours, shift_half_pixel, warp
from gold_seg.core.network import Output
from gold_seg.core.normalization import BatchStatistics, norm_parameters
from gold_seg.core.state import Stateful
from gold_seg.core.statistics.moments import blend, source_moments
from gold_seg.gated.classification.class_runs import Concentration, RunPrior
from gold_seg.gated.classification.mirror import MirrorCheck
from gold_seg.gated.classification.scout import Scout
from gold_seg.gated.classification.statistics import StreamStatistics, ramp
from gold_seg.gold.teacher import Teacher, pull

if TYPE_CHECKING:
    from gold_seg.gated.classification.method import ClassificationGold

#: At or below this budget the scout answers alone.
SCOUT_ALONE = 2.3
#: In plain passes: the student's and the teacher's predictions with the gate, and a step on all weights.
PREDICTION_COST, STEP_COST = 2.35, 3.95
IMAGES_PER_JITTER = 16
#: How many earlier answers an answer is ranked among, and how many of its own class those of all classes count for.
RECENT_ANSWERS, ALL_CLASSES = 256, 2
#: The teacher's weight rises from 0 to the student's as its mean margin goes between these fractions of the student's.
UNSURE, SURE = 0.65, 0.85
#: The earlier images in the means of the logits and of the margins.
MEAN_MEMORY = 32
MOST_CLASSES_FOR_ALL_WEIGHTS = 100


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

    def __init__(self, gold: "ClassificationGold") -> None:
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
        scout, teacher_logits = self.scout, None
        if scout.set_gate(images) == 1 and scout.handed_over:
            teacher_logits = self._teacher_logits(images)
            if self.concentration.observe(teacher_logits) <= self.settings.mixed_below:
                return self._with_student(images, teacher_logits, learning)
        cautious = scout.answer(images)
        if not scout.handed_over:
            return cautious
        self.concentration.level = scout.concentration.level
        return self._with_student(
            images, self._teacher_logits(images) if teacher_logits is None else teacher_logits, learning
        )

    def _teacher_logits(self, images: Tensor) -> Tensor:
        pixels = self.network.to_pixels(images)
        view = self.network.from_pixels(_softened(pixels.flip(3) if self.mirror.safe else pixels))
        self.teacher_statistics.expect_batch()
        with self.teacher.applied(), self.teacher_statistics.applied():
            return self.network(view).logits

    def _with_student(self, images: Tensor, teacher_logits: Tensor, learning: bool) -> Output:
        features, logits = self.network(images, self.adapter)
        if learning and self.mirror.safe:
            self.mirror.observe(logits, teacher_logits)
            if not self.mirror.safe:
                self.gold.events.append("Mirroring changes the class of some images, so none is mirrored any more.")
        # With mixed classes, taking away the mean does most of what the teacher's deep statistics would have done.
        rate = len(images) / (len(images) + MEAN_MEMORY)
        centre = self.centre.lerp(teacher_logits.mean(0), rate)
        both = torch.stack([logits, teacher_logits - centre])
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
