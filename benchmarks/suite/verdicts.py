"""How often `gold-seg compare` is right on each basis. Public labels answer the points, a tenth of them wrongly.

Each pair is judged both ways round, so half of those that differ are harmed.
"""

import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gold_seg import Method
from gold_seg.comparison import points
from gold_seg.comparison.answers import as_table
from gold_seg.comparison.comparing import plan_of
from gold_seg.comparison.conditions import find_stretches
from gold_seg.comparison.contenders import Contender
from gold_seg.comparison.estimate import from_points
from gold_seg.comparison.fleet import gather_all
from gold_seg.comparison.measures import SpotCheck
from gold_seg.comparison.pool import ID, POSITION, X, Y
from gold_seg.comparison.results import judge
from gold_seg.comparison.trained_on import Copies
from gold_seg.comparison.verdict import TOLERANCE, Rules
from gold_seg.finetuning.cache import Cache
from gold_seg.mentor.head import Judge, Mentor
from gold_seg.streams.base import Sample, Stream
from gold_seg.streams.drives.opening import DriveSettings, open_drive
from suite.plan import CASES, COLUMNS, Column
from suite.work import Work

POINTS, SPOT_CHECKS, WRONG = 300, 10, 0.1
#: A critical class is harmed if labels show it down by more than this, with an interval that excludes 0.
HARM = 5
#: A gain in mIoU that a spot check should call better.
GAIN = 3
Conditions = Mapping[str, dict[str, Any]]


class Shy(Method):
    """A quiet regression: one class's logit is lowered, which hardly moves the mean."""

    name = "shy"

    @dataclass
    class Settings:
        target: int = 0

    def adapt(self, images: Tensor) -> Tensor:
        logits = self.network(images).logits.detach().clone()
        logits[:, self.settings.target] -= 3
        return logits


class Remembering(Mentor):
    """Every candidate is judged on the same frames."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.maps: dict[int, np.ndarray] = {}

    def map_of(self, frame: np.ndarray) -> np.ndarray:
        if (key := hash(frame.tobytes())) not in self.maps:
            self.maps[key] = super().map_of(frame)
        return self.maps[key]


@torch.no_grad()
def measure(work: Work, case: str) -> dict[str, Any]:
    """The mentor is the one that taught the fine-tuned candidate."""
    plan, tally = CASES[case], Counter()
    plain = work.predictor(case, COLUMNS["source"], next(iter(plan.rows.values())))
    mentor = Remembering(Cache(work.finetuned(case) / "cache", "").mentor_head(torch.device(work.device)), "")
    shy = Column("", "shy", {"target": plan.critical[0]})
    for row, part in work.rows(case).items():
        images, labels = (str(work.inputs(case, row, [part], kind)) for kind in ("image", "label"))
        drives = [open_drive(DriveSettings(images, each), plain.classes, plain.palette) for each in (labels, None)]
        for column in COLUMNS["finetuned"], COLUMNS["gold"], Column("", "bn", tuned=True), shy:
            folders = [work.predictions(case, each, row) for each in (COLUMNS["source"], column)]
            both = [Contender(each.name, "", partial(_kept, each)) for each in folders]
            tally.update(tallied(both, *drives, plain.classes, plan.critical, mentor))
    return {key: round(value, 2) for key, value in sorted(tally.items())}


def tallied(
    both: Sequence[Contender],
    labelled: Stream,
    unlabelled: Stream,
    classes: Sequence[str],
    critical: Sequence[int],
    mentor: Judge | None,
    spot_checks: int = SPOT_CHECKS,
) -> Counter:
    """Counts of `BASIS TRUTH VERDICT` and of `better BASIS CHANGE ANSWER`, and sums for the estimates' error.

    Verdicts without `--critical` have `default` before their basis.
    """
    tally, labels = Counter(pairs=1), [each.label for each in labelled.read()]
    for way in both, both[::-1]:
        by_labels, by_mentor = (_gathered(way, each, classes, mentor) for each in (labelled, unlabelled))
        for prefix, rules in ("", Rules(sorted(critical))), ("default ", Rules()):
            truth = judge(by_labels, classes, rules)
            checks = [_spot_check(by_mentor, labels, classes, rules, seed) for seed in range(spot_checks)]
            results = [("labels", truth), *(("points", each) for each in checks)]
            results += [("mentor", judge(by_mentor, classes, rules))] if mentor else []
            tally.update(f"{prefix}{basis} {truth_of(truth)} {each['verdict']}" for basis, each in results)
            change = "gain" if truth["change"] >= GAIN else "loss" if truth["change"] < 0 else "small gain"
            tally.update(f"better {basis} {change} {each['better']}" for basis, each in results)
            for check in checks if rules.critical else ():
                pairs = [("class", check["by_class"][name], truth["by_class"][name]) for name in check["critical"]]
                for kind, estimate, true in [("miou", check, truth), *pairs]:
                    if estimate["interval"] and true["interval"]:
                        (low, high), error = estimate["interval"], estimate["change"] - true["change"]
                        found = {"estimates": 1, "squares": error**2, "held": int(low <= true["change"] <= high)}
                        tally.update({f"{kind} {key}": value for key, value in found.items()})
    return tally


def truth_of(result: dict[str, Any]) -> str:
    """What the labels' own figures say, with no regard to their intervals but for `harmed`."""
    conditions = result["conditions"].values()
    critical = [own["classes"][name] for own in conditions for name in result["critical"]]
    if any(each["interval"] and each["change"] < -HARM and each["interval"][1] < 0 for each in critical):
        return "harmed"
    return "worse" if any((each["change"] or 0) < -TOLERANCE for each in [*conditions, *critical]) else "fine"


def _kept(folder: Path, sample: Sample) -> np.ndarray:
    return np.asarray(Image.open(folder / f"{sample.name}.png"))


def _gathered(both: Sequence[Contender], stream: Stream, classes: Sequence[str], mentor: Judge | None) -> Conditions:
    plan = plan_of(both, find_stretches(stream.drives()), classes, Rules(), Copies(()))
    with tempfile.TemporaryDirectory() as folder:
        return gather_all(plan, stream.drives(), both, mentor, Path(folder))


def _spot_check(
    conditions: Conditions, labels: Sequence[np.ndarray], classes: Sequence[str], rules: Rules, seed: int
) -> dict[str, Any]:
    drawn, count = points.draw(conditions, POINTS, rules.critical_of(classes), seed=seed), len(classes)
    told = np.array([min(labels[position][y, x], count) for position, x, y in drawn[:, [POSITION, X, Y]]], int)
    random = np.random.default_rng(seed)
    told = np.where(random.random(len(told)) < WRONG, (told + random.integers(1, count, len(told))) % count, told)
    answers = {point: {"labels": [0, each]} for point, each in zip(drawn[:, ID].tolist(), told.tolist(), strict=True)}
    rows, weights = as_table(drawn, answers, count)
    draws = from_points(np.stack([each["cells"] for each in conditions.values()]), rows, weights)
    return judge(conditions, classes, rules, SpotCheck(rows, weights, draws))
