"""The one trainer. It finds its rate by a trial, backs off when it diverges, keeps to a clock, and can be resumed."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gold_seg.core.random_state import RandomState
from gold_seg.core.state import Stateful, snapshot
from gold_seg.errors import UserError
from gold_seg.finetuning.batches import Crop
from gold_seg.finetuning.optimizer import WhitenedAdam
from gold_seg.finetuning.precision import faster_in_bfloat16
from gold_seg.models.devices import mixed_precision
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.progress import progress_bar
from gold_seg.storage import save_tree

logger = logging.getLogger(__name__)
#: The trial starts at `FIRST_RATE`, and goes up or down by `RATE_FACTOR` while that lowers the loss.
FIRST_RATE, RATE_FACTOR, MOST_TRIALS = 0.002, 2.5, 5
TRIAL_STEPS, TRIAL_BATCHES = 12, 6
#: Losses within this factor of the least are a tie, which the higher rate wins.
TIE = 1.02
#: No further rate is tried after this share of the time.
TRIAL_SHARE = 0.25
#: A run of `BOLDEST_STEPS` has time to recover from this many times the trial's best rate. A longer one drifts more.
BOLDER, BOLDEST_STEPS = 4.0, 300
#: Boldness stops at this rate. Beyond it, a weak model forgets what the few clean frames don't show.
BOLDEST_RATE = 0.02
WARM_UP_STEPS = 20
#: Runs from the same start drift apart at random, so their mean is steadier than any one (Wortsman et al., ICML 2022).
MOST_RUNS = 3
#: Training has diverged if the mean loss of `WINDOW` steps is this many times the least so far.
WINDOW, DIVERGED = 25, 1.6
SAVE_EVERY_SECONDS = 60


class Trainer(Stateful):
    """Trains `weights` in place, with the model in eval mode. `forward` gives the logits for the network's input."""

    stateful = (
        *("weights", "optimizer", "random_state", "least", "runs", "run_ends", "mean"),
        *("trial", "rate", "amp", "steps", "planned", "seconds", "budget"),
    )

    def __init__(
        self,
        network: SegmentationNetwork,
        weights: Mapping[str, nn.Parameter],
        batches: Callable[[], Crop],
        seed: int,
        forward: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.network, self.weights, self.batches = network, dict(weights), batches
        self.forward = forward or (lambda images: network(images).logits)
        self.start = snapshot(self.weights)
        self.random_state = RandomState(seed)
        self.rate, self.amp, self.least = FIRST_RATE, False, math.inf
        #: Each rate that was tried, with the loss that it reached.
        self.trial: list[tuple[float, float]] = []
        self.steps, self.planned, self.seconds, self.budget = 0, 0, 0.0, 0.0
        #: The runs that share the steps, the step at which each finished one ended, and the mean of their weights.
        self.runs = 1
        self.run_ends: list[int] = []
        self.mean: dict[str, Tensor] = {}
        with self.random_state.applied():
            self._samples = [batches() for _ in range(TRIAL_BATCHES)]
        self.optimizer = WhitenedAdam(network.model, self.weights, self._sample_loss)

    def plan(self, seconds: float, most: int, fixed: bool, a_run: int | None = None) -> None:
        """Choose the precision, the rate and the steps: `most` if that is `fixed`, or else as many of those as fit.

        Steps beyond `a_run` go to further runs from the start, since a longer one would learn the labels' mistakes.
        """
        started = time.monotonic()
        self.amp = faster_in_bfloat16(self.network.device, lambda: self._gradients(self._samples[0]))
        untrained, losses, a_step = self.state_dict(), {}, math.inf
        for _ in range(MOST_TRIALS):
            rate, began = self.rate, time.monotonic()
            for step in range(TRIAL_STEPS):
                self._step(rate * min(1, (step + 1) / 3, 2 * (1 - step / TRIAL_STEPS)))
            a_step, losses[rate] = min(a_step, (time.monotonic() - began) / TRIAL_STEPS), self._sample_loss()
            self.load_state_dict(untrained)
            tied = [each for each, loss in losses.items() if loss <= TIE * min(losses.values()) < math.inf]
            best = max(tied, default=min(losses))
            if math.isfinite(losses[best]) and time.monotonic() - started > TRIAL_SHARE * seconds:
                break
            if best == max(losses) and math.isfinite(losses[best]):
                self.rate = best * RATE_FACTOR
            elif best == min(losses):
                self.rate = best / RATE_FACTOR
            else:
                break
        self.trial = sorted(losses.items())
        self.budget = max(seconds - (time.monotonic() - started), seconds / 2)
        self.planned = most if fixed else max(WARM_UP_STEPS, min(most, int(self.budget / a_step)))
        if a_run and self.planned > a_run:
            self.planned -= 0 if fixed else self.planned % a_run
            self.runs = min(MOST_RUNS, round(self.planned / a_run))
        length = self.planned / self.runs / BOLDEST_STEPS
        bolder = max(1, BOLDER * length**0.5) if length < 1 else BOLDER / length**0.25
        self.rate = min(best * bolder, max(best, BOLDEST_RATE))

    def train(self, file: Path, saved: Mapping[str, Any]) -> None:
        """Until the plan is done. `file` gets `saved` now and then, with the trainer's state under "trainer"."""
        started, saved_at = time.monotonic() - self.seconds, -math.inf
        with progress_bar("training", self.planned, self.steps) as advance:
            while self._done() < 1:
                sound = self.state_dict()
                # At the start of a window, so that a resumed run judges the same windows.
                if time.monotonic() - saved_at >= SAVE_EVERY_SECONDS:
                    save_tree(file, "progress", {**saved, "trainer": sound})
                    saved_at = time.monotonic()
                steps, loss = self._window(started, advance)
                if steps == WINDOW or not math.isfinite(loss):
                    self._judge(loss, sound)
                if self.runs > 1 and self._run_is_over():
                    self._end_run()
        save_tree(file, "progress", {**saved, "trainer": self.state_dict()})

    def _window(self, started: float, advance: Callable[[int, str], None]) -> tuple[int, float]:
        """The steps taken and their mean loss. It stops short at the end of a run, and at a loss that is not finite."""
        losses: list[float] = []
        for _ in range(WINDOW):
            done = self._done()
            self.steps += 1
            warm = min(1, (self.steps - max(self.run_ends, default=0)) / WARM_UP_STEPS)
            losses.append(self._step(self.rate * warm * max(0, len(self.run_ends) + 1 - done * self.runs)))
            self.seconds = time.monotonic() - started
            mean, left = sum(losses) / len(losses), self.seconds * (1 - done) / max(done, 1 / self.planned)
            advance(int(done * self.planned + 1.5), f"loss {mean:.2f}, {min(left, self.budget) / 60:.1f} min left")
            if not math.isfinite(mean) or self._run_is_over():
                break
        return len(losses), mean

    def _run_is_over(self) -> bool:
        return self._done() >= (len(self.run_ends) + 1) / self.runs

    def _done(self) -> float:
        """The clock takes over only once the steps fall behind it, so a run that has time is repeatable."""
        return max(self.steps / self.planned, (self.seconds / self.budget - 0.05) / 0.95)

    @torch.no_grad()
    def _end_run(self) -> None:
        """The weights go back to the start, or after the last run to the mean."""
        self.run_ends, self.least = [*self.run_ends, self.steps], math.inf
        for name, weight in self.weights.items():
            self.mean[name] = self.mean.get(name, weight).to(weight).lerp(weight, 1 / len(self.run_ends))
            weight.copy_((self.start if self._done() < 1 else self.mean)[name])

    def _judge(self, loss: float, sound: dict[str, Any]) -> None:
        if loss <= DIVERGED * self.least + 0.1 and math.isfinite(loss):
            self.least = min(self.least, loss)
            return
        if self.rate < 1e-6:
            raise UserError("The model's loss or gradients are not finite at any rate, so it can't be trained.")
        logger.warning("Training diverged at step %d, so it goes back a little, and on at half the rate.", self.steps)
        going_on = {name: snapshot(getattr(self, name)) for name in ("steps", "seconds", "random_state")}
        self.load_state_dict(sound | going_on | {"rate": self.rate / 2})

    def _step(self, rate: float) -> float:
        with self.random_state.applied():
            batch = self.batches()
        with mixed_precision(self.network.device, self.amp):
            loss = self._gradients(batch)
        if not torch.nn.utils.clip_grad_norm_(self.weights.values(), math.inf).isfinite():
            return math.inf
        self.optimizer.step(rate)
        return loss.item()

    def _gradients(self, batch: Crop) -> Tensor:
        self.network.model.zero_grad()
        loss = self._loss(batch)
        with torch.autocast(loss.device.type, enabled=False):
            loss.backward(inputs=list(self.weights.values()))
        return loss.detach()

    def _loss(self, batch: Crop) -> Tensor:
        """The weighted Kullback-Leibler divergence, which is 0 at best."""
        logits = F.interpolate(
            self.forward(self.network.from_pixels(batch.pixels)), batch.wanted.shape[2:], mode="area"
        )
        shares = batch.wanted / batch.wanted.sum(1, keepdim=True)
        return (batch.wanted * (shares.clamp_min(1e-9).log() - logits.float().log_softmax(1))).sum()

    @torch.no_grad()
    def _sample_loss(self) -> float:
        loss = sum(self._loss(batch).item() for batch in self._samples) / len(self._samples)
        return loss if math.isfinite(loss) else math.inf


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
