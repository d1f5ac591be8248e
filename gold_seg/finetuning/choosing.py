"""How far to go from the old weights toward the trained ones, and what to deploy."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gold_seg.core.state import snapshot
from gold_seg.finetuning.examples import Example
from gold_seg.finetuning.labelling import correcting
from gold_seg.finetuning.merging import Merge
from gold_seg.finetuning.scoring import HeldOut, mean_of, plain
from gold_seg.finetuning.trainer import Trainer, part_way
from gold_seg.methods.source_data import Calibration
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.progress import progress_bar

SHARES = (1.0, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1)
#: A plain mean of this share needs no moments, and costs the day about as much as a merge of 40 %.
WATCHED_SHARE = 0.3
#: A step is useful if it gains this much mIoU.
USEFUL = 0.5
#: A model whose trained weights gain less than this is about as good as its labels. A longer step would mostly
#: learn their mistakes, so it goes at most so far.
SMALL_GAIN, CAUTIOUS = 5.0, 0.2
#: With its margin added, the day's loss may pass the limit by this much.
SLACK = 0.5
#: What may be deployed, the simplest first.
CHECKPOINT, WITH_GOLD, LESSON = "checkpoint", "checkpoint with gold", "lesson"
#: A later one must gain this much more, in mIoU and as a factor. The labels come in part from `gold`, and flatter it.
WORTH_MORE, WORTH_TIMES = 1.0, 1.1


class Step(NamedTuple):
    """`gain` is in mIoU against the drives' labels. The day's `clean_loss` has two standard errors as `margin`."""

    share: float
    gain: float
    clean_loss: float
    margin: float

    def is_safe(self, limit: float) -> bool:
        return self.clean_loss <= limit and self.clean_loss + self.margin <= limit + SLACK

    @property
    def useful(self) -> bool:
        return self.gain >= USEFUL

    @property
    def gains_little(self) -> bool:
        return self.gain < SMALL_GAIN


def watched_loss(trainer: Trainer, held_out: HeldOut) -> float:
    """What the day would lose if training ended here."""
    trained = snapshot(trainer.weights)
    part_way(trainer.weights, trainer.start, trained, WATCHED_SHARE)
    loss = held_out.quick_day_loss(plain(trainer.network))
    part_way(trainer.weights, trainer.start, trained, 1)
    return loss


def choose(
    merge: Merge, day: Sequence[Example], drives: Sequence[Example], held_out: HeldOut, max_clean_loss: float
) -> tuple[list[Step], Step | None]:
    """All steps, the longest first, and the one at which the weights are left. `day` and `drives` are for the merge."""
    model = plain(merge.network)
    tried: list[Step] = []
    with progress_bar("choosing", len(SHARES)) as advance:
        for share in SHARES:
            merge.go(share)
            tried.append(Step(share, mean_of(held_out.gains(model)), *held_out.day_loss(model, share)))
            # With a small gain, even a short merge takes on most of the labels' mistakes, so a plain mean is better.
            if share == 1 and not (tried[0].gains_little or held_out.learns_day):
                merge.measure(day, drives)
            advance(len(tried), "")
    chosen = best_of(tried, max_clean_loss)
    merge.go(chosen.share if chosen else 0)
    return tried, chosen


def best_of(tried: Sequence[Step], max_clean_loss: float) -> Step | None:
    """The safe step that gains most. `tried` starts with the whole step."""
    allowed = [step for step in tried if step.useful and step.is_safe(max_clean_loss)]
    if tried[0].gains_little:
        allowed = [step for step in allowed if step.share <= CAUTIOUS] or allowed[-1:]
    return max(allowed, key=lambda step: step.gain, default=None)


class Option(NamedTuple):
    """One way to deploy: its gain by condition, and the day's loss."""

    gains: dict[str, float]
    clean_loss: float


def as_it_is(network: SegmentationNetwork, held_out: HeldOut) -> Option:
    return Option(held_out.gains(plain(network)), held_out.day_loss(plain(network), share=1).value)


def under_gold(network: SegmentationNetwork, held_out: HeldOut, calibration: Calibration | None = None) -> Option:
    with correcting(network, calibration) as gold:
        gains = held_out.gains(gold.step, gold.reset)
        gold.reset()
        return Option(gains, held_out.day_loss(gold.step, share=1).value)


def to_deploy(options: Mapping[str, Option], max_clean_loss: float) -> str | None:
    """`options` has the simplest first."""
    best, least = None, USEFUL
    for name, (gains, clean_loss) in options.items():
        if mean_of(gains) >= least and clean_loss <= max_clean_loss:
            best, least = name, max(mean_of(gains) + WORTH_MORE, mean_of(gains) * WORTH_TIMES)
    return best
