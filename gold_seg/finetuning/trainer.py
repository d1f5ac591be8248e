"""The one trainer. Its steps and rate follow from the data. It watches the day, and backs off when it diverges."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from pathlib import Path

import torch
from torch import Tensor, nn

from gold_seg.core.state import Stateful, snapshot
from gold_seg.errors import UserError
from gold_seg.finetuning import precision
from gold_seg.finetuning.batches import Batch, Batches, drawing
from gold_seg.finetuning.optimizer import WhitenedAdam
from gold_seg.finetuning.processes import ALONE, Processes, loaded, workers_for
from gold_seg.migrate.finetuning import upgraded_trainer
from gold_seg.models.devices import area_scaled, mixed_precision
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.progress import progress_bar
from gold_seg.storage import load_tree, save_tree

logger = logging.getLogger(__name__)
#: At the full rate, a step in a random direction changes the answers by this root of a Kullback-Leibler divergence.
NOISE, LOWEST_RATE, HIGHEST_RATE = 0.1, 0.001, 0.02
#: A model may bear a random step far better than a learnt one. Above this rate it then loses a day that it is to keep.
HIGHEST_WITH_REPLAY = 0.01
#: A shorter run than this has a higher rate. A longer one has a far weaker pull, which would undo its learning.
USUAL_STEPS = 400
#: With replay, a step at the full rate takes this share of the way back to the source's weights, which stops drift.
PULL = 0.0075
#: Softened answers also tell where the source is sure, so that a few clean frames pin down more.
REPLAY_TEMPERATURE = 2.0
WARM_UP_STEPS, SAMPLE_BATCHES, DAY_BATCHES = 20, 4, 12
#: Training has diverged if the mean loss of `WINDOW` steps is this many times the least so far.
WINDOW, DIVERGED = 25, 1.6
#: So often in a run the day is scored. A loss above `WATCHED_LOSS` mIoU gives replay more weight, up to `MOST_REPLAY`.
WATCHES, WATCHED_LOSS, REPLAY_FACTOR, MOST_REPLAY = 10, 0.35, 1.4, 3.0
#: A CPU takes so many crops at a time, whose maps stay in its cache.
CPU_CROPS = 2
SAVE_EVERY_SECONDS = 60


class Trainer(Stateful):
    """Trains `weights` in place for `planned` steps, with the model in eval mode.

    Replayed crops are to get the answers of `source`. `forward` gives the logits for the network's input.
    """

    stateful = ("weights", "optimizer", "steps", "rate", "amp", "least", "replay_weight", "watched")

    def __init__(
        self,
        network: SegmentationNetwork,
        weights: Mapping[str, nn.Parameter],
        batches: Batches,
        planned: int,
        source: SegmentationNetwork | None = None,
        forward: Callable[[Tensor], Tensor] | None = None,
        processes: Processes = ALONE,
    ) -> None:
        self.network, self.weights, self.batches, self.planned = network, dict(weights), batches, planned
        self.source, self.processes = source, processes
        # Another `forward` may take statistics of the whole batch.
        self.in_parts = network.device.type == "cpu" and forward is None
        self.forward = forward or (lambda images: network(images).logits)
        self.start, self.class_weights = snapshot(self.weights), batches.crops.class_weights.to(network.device)
        self.steps, self.amp, self.least, self.replay_weight = 0, False, math.inf, 1.0
        #: At each watch: the step, the day's loss, and the weight of replay from then on.
        self.watched: list[tuple[int, float, float]] = []
        with drawing(0), torch.no_grad():
            samples = [self._images(batches.sample(number)) for number in range(SAMPLE_BATCHES)]
            # Whitened for the day alone, steps are longest in the directions that the day hardly uses.
            shown = map(self._images, map(batches.day_sample, range(DAY_BATCHES))) if source else samples
            self.optimizer = WhitenedAdam(network.model, self.weights, lambda: [*map(self.forward, shown)])
            rate = NOISE / max(sum(map(self._sensitivity, samples)) / len(samples), 1e-6)
        if math.isnan(rate):
            raise UserError("The model's logits are not finite on these frames, so it can't be trained.")
        rate = min(rate, HIGHEST_WITH_REPLAY) if source else rate
        rate = min(max(rate * max(USUAL_STEPS / planned, 1) ** 0.5, LOWEST_RATE), HIGHEST_RATE)
        amp = precision.worth_training_in(network.device) and precision.gradients_hold(self._sample_gradients)
        self.rate, self.amp = processes.by_first(lambda: (rate, amp))
        self.pull = PULL * min(USUAL_STEPS / planned, 1) ** 2 if source else 0.0

    def _sensitivity(self, images: Tensor) -> float:
        """How far the answers move for each unit of rate, in a step of the optimiser in a random direction."""
        untrained, before = self.optimizer.state_dict(), self.forward(images).log_softmax(1)
        for weight in self.weights.values():
            weight.grad = torch.randn(weight.shape).to(weight)
        self.optimizer.step(HIGHEST_RATE)
        after = self.forward(images).log_softmax(1)
        part_way(self.weights, self.start, self.start, 0)
        self.optimizer.load_state_dict(untrained)
        self.network.model.zero_grad()
        return (before.exp() * (before - after)).sum(1).mean().abs().sqrt().item() / HIGHEST_RATE

    def train(self, file: Path, day_loss: Callable[[], float] | None = None, title: str = "training") -> None:
        """To the end of the plan, from the state in `file`, which is saved now and then."""
        if file.exists():
            self.load_state_dict(upgraded_trainer(load_tree(file, "progress")["trainer"]))
            if self.steps < self.planned:
                logger.warning("Training goes on from step %d of %d.", self.steps, self.planned)
        self.processes.wait()
        saved_at, watch_every = -math.inf, WINDOW * math.ceil(self.planned / WATCHES / WINDOW)
        batches = loaded(self.batches, workers_for(self.network.device), range(self.steps, self.planned))
        # From the start of the last good window, since the loss of a window doesn't show harm by its last steps.
        sound = self.state_dict()
        with closing(batches), progress_bar(title, self.planned, self.steps) as advance:
            while self.steps < self.planned:
                # A resumed run then judges the same windows, and can go back as far.
                if self.processes.first and time.monotonic() - saved_at >= SAVE_EVERY_SECONDS:
                    save_tree(file, "progress", {"trainer": sound})
                    saved_at = time.monotonic()
                before = self.state_dict()
                if diverged := self._has_diverged(self._window(batches, advance)):
                    self._go_back(sound)
                # Different GPUs may round differently.
                self.processes.agree(self.weights.values())
                if day_loss and self.steps % watch_every == 0 and self.steps < self.planned:
                    self._watch(self.processes.by_first(day_loss))
                sound = self.state_dict() if diverged else before
        if self.processes.first:
            save_tree(file, "progress", {"trainer": self.state_dict()})

    def _window(self, batches: Iterator[Batch], advance: Callable[[int, str], None]) -> list[float]:
        """Its losses. It stops short at the end of the plan, and at a loss that is not finite."""
        losses: list[float] = []
        for batch in batches:
            schedule = min(1, (self.steps + 1) / WARM_UP_STEPS) * (1 - self.steps / self.planned)
            losses.append(self._step(batch, self.rate * schedule))
            if self.pull:
                part_way(self.weights, self.start, self.weights, 1 - self.pull * schedule)
            self.steps += 1
            advance(self.steps, f"loss {sum(losses) / len(losses):.2f}")
            if self.steps % WINDOW == 0 or not math.isfinite(losses[-1]):
                break
        return losses

    def _has_diverged(self, losses: list[float]) -> bool:
        loss = sum(losses) / len(losses)
        if math.isfinite(loss) and (len(losses) < WINDOW or loss <= DIVERGED * self.least + 0.1):
            self.least = min(self.least, loss) if len(losses) == WINDOW else self.least
            return False
        return True

    def _go_back(self, sound: dict[str, object]) -> None:
        if self.rate < 1e-6:
            raise UserError("The model's loss or gradients are not finite at any rate, so it can't be trained.")
        logger.warning("Training diverged at step %d, so it goes back a little, and on at half the rate.", self.steps)
        self.load_state_dict(sound | {"steps": self.steps, "rate": self.rate / 2, "amp": self.amp})

    def _watch(self, loss: float) -> None:
        factor = REPLAY_FACTOR if loss > WATCHED_LOSS else 1 / REPLAY_FACTOR if loss < WATCHED_LOSS / 2 else 1
        weight = min(max(self.replay_weight * factor, 1), MOST_REPLAY)
        # More weight raises the loss, which is no divergence.
        self.least *= max(weight / self.replay_weight, 1)
        self.replay_weight, self.watched = weight, [*self.watched, (self.steps, loss, weight)]

    def _step(self, batch: Batch, rate: float) -> float:
        with drawing(self.batches.seed, self.steps):
            loss = self._gradients(batch, self.amp)
        gradients = [each.grad for each in self.weights.values() if each.grad is not None]
        self.processes.add_up([loss, *gradients])
        if torch.nn.utils.get_total_norm(gradients).isfinite():
            self.optimizer.step(rate)
            return loss.item()
        if not self.amp:
            return math.inf
        logger.warning("The gradients are not finite in bfloat16, so training goes on in float32.")
        self.amp = False
        return self._step(batch, rate)

    def _gradients(self, batch: Batch, amp: bool) -> Tensor:
        self.network.model.zero_grad()
        total = torch.zeros((), device=self.network.device)
        for part in batch.parts(CPU_CROPS) if self.in_parts else [batch]:
            with mixed_precision(self.network.device, amp):
                loss = self._loss(part)
            loss.backward(inputs=list(self.weights.values()))
            total += loss.detach()
        if self.processes.size > 1:
            # A mixture of experts may use other weights in each process.
            for weight in self.weights.values():
                weight.grad = torch.zeros_like(weight) if weight.grad is None else weight.grad
        return total

    def _sample_gradients(self, amp: bool) -> Tensor:
        self._gradients(self.batches.sample(0), amp)
        return torch.cat([each.grad.flatten() for each in self.weights.values() if each.grad is not None])

    def _images(self, batch: Batch) -> Tensor:
        return self.network.from_pixels(batch.pixels.to(self.network.device))

    def _loss(self, batch: Batch) -> Tensor:
        """This process's part of the step's loss, which is 0 at best."""
        images, cells = self._images(batch), batch.wanted.shape[2:]
        learnt, logits = len(images) - batch.replayed, area_scaled(self.forward(images).float(), cells)
        wanted = batch.wanted[:learnt].to(images.device) * self.class_weights
        loss = _divergence(wanted, logits[:learnt]) / batch.all_learnt
        if batch.replayed:
            assert self.source is not None
            with torch.no_grad():
                answers = area_scaled(self.source(images[learnt:]).logits.float(), cells)
            # By cell and not by class, so that the source's own answer is the best one.
            weights = (answers.softmax(1) * self.class_weights).sum(1, keepdim=True) * self.replay_weight
            wanted = (answers / REPLAY_TEMPERATURE).softmax(1) * weights * REPLAY_TEMPERATURE**2
            loss = loss + _divergence(wanted, logits[learnt:] / REPLAY_TEMPERATURE) / batch.all_replayed
        return loss / cells.numel()


def _divergence(wanted: Tensor, logits: Tensor) -> Tensor:
    """Kullback-Leibler's, summed over cells. `wanted` holds each cell's probabilities times its weight."""
    shares = wanted / wanted.sum(1, keepdim=True)
    return (wanted * (shares.clamp_min(1e-9).log() - logits.log_softmax(1))).sum()


@torch.no_grad()
def part_way(weights: Mapping[str, Tensor], old: Mapping[str, Tensor], new: Mapping[str, Tensor], share: float) -> None:
    """Weights short of the trained ones keep more of what they knew (Wortsman et al., CVPR 2022)."""
    for name, weight in weights.items():
        weight.copy_(old[name].lerp(new[name], share))


def require_trainable(predictor: Predictor) -> SegmentationNetwork:
    """Its network, in eval mode."""
    network = predictor.network
    assert isinstance(network, SegmentationNetwork)
    if network.pixels.channels > network.pixels.colours:
        raise UserError(
            f"Training is for colour or grey frames, and this model takes {network.pixels.channels} channels."
        )
    if not network.differentiable:
        raise UserError(
            f"{type(network.model).__name__} can't be trained: its own code runs under torch.no_grad or "
            "torch.inference_mode. Move that block out to the caller."
        )
    network.model.eval()
    return network
