"""From the figures to pass, fail or unclear, and to whether the candidate is better."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gold_seg.comparison.measures import Evidence, Figure, Measured, share_of
from gold_seg.comparison.pool import disputed
from gold_seg.comparison.street_classes import critical_by_name
from gold_seg.core.iou import HITS, JUDGED_SHARE, UNION, WANTED, iou, recall

TOLERANCE = 2.0
#: Other hardware or another order of sums moves an IoU by this much, so no tolerance is tighter.
ROUNDING = 0.1
#: A class that is not critical has fallen far if it is this much past the tolerance.
FAR = 3.0
#: In points of IoU. The mentor errs in the same way on every frame, which no interval over frames can show.
MENTOR_DOUBT = 5.0
#: A 90 % interval lies above the truth once in twenty, so by points a gain must be surely larger than this.
LEAST_GAIN = 0.5


@dataclass(frozen=True)
class Rules:
    """`critical` are the class ids that the user named. Each of the `caveats` is a reason why nothing can pass."""

    critical: Sequence[int] = ()
    tolerance: float = TOLERANCE
    caveats: Sequence[str] = ()

    def critical_of(self, classes: Sequence[str]) -> list[int]:
        return list(self.critical or critical_by_name(classes))


class Verdict:
    """One figure of many can fail it, so that one must fall on an interval widened for their number. All must pass."""

    def __init__(
        self,
        conditions: Mapping[str, Evidence],
        found: Mapping[str | None, Measured],
        classes: Sequence[str],
        rules: Rules,
    ) -> None:
        self.conditions, self.found, self.classes, self.rules = conditions, found, classes, rules
        self.critical, self.least = rules.critical_of(classes), -max(rules.tolerance, ROUNDING)
        distinct = [own for name, own in found.items() if name is not None or len(conditions) > 1]
        self.figures = [each for own in distinct for each in [*own.figures.values(), *own.further]]
        self.own = {id(each) for own in distinct for each in own.figures.values()}
        self.tests = max(1, sum(map(self.is_watched, self.figures)))
        self.failed = sorted(filter(self._fails, self.figures), key=self._urgency)
        self.open = sorted(filter(self._is_open, self.figures), key=self._urgency)

    def is_watched(self, figure: Figure) -> bool:
        """Boxes are drawn for what matters, so their objects must be found, unless the user has named the classes."""
        boxed = (figure.basis, figure.measure) == ("boxes", "objects found")
        return figure.kind in (None, *self.critical) or (boxed and not self.rules.critical)

    def status(self, figure: Figure) -> str:
        value, margin = figure.change.value, figure.change.margin()
        if not figure.firm:
            return "unclear"
        if value + margin < self.least:
            doubt = MENTOR_DOUBT * (figure.basis == "mentor")
            sure = value + margin + doubt < self.least and value + figure.change.margin(self.tests) + doubt < 0
            return "worse" if sure else "likely worse"
        if figure.basis == "mentor" or figure.lowest(margin) < self.least:
            return "unclear"
        return "better" if figure.lowest(margin) > ROUNDING else "holds"

    def better(self, name: str | None) -> str:
        """Of mIoU, which only labels and points can tell."""
        own, figure = self.found[name], self.found[name].figures.get(None)
        if figure is None or not figure.firm or own.basis not in ("labels", "points"):
            return "unclear"
        parts = [each for key, each in self.found.items() if key is not None and name in (None, key)]
        if not all(_is_represented(each) for each in parts if each.basis == "labels" or own.basis == "labels"):
            return "unclear"
        value, margin = figure.change.value, figure.change.margin()
        least = LEAST_GAIN if own.basis == "points" else ROUNDING
        return "yes" if value - margin > least else "no" if value + margin <= least else "unclear"

    def reasons(self) -> tuple[str, list[str]]:
        """The verdict, and why, with the weightiest reason first."""
        allowed = f"{self.rules.tolerance:g}"
        if self.failed:
            return "fail", [f"{self._told(each)}, where a fall of {allowed} is allowed." for each in self.failed]
        likely = [each for each in self.open if self.status(each) in ("worse", "likely worse")]
        others = [each for each in self.open if each not in likely and each.basis != "mentor"]
        fallen = [each for each in others if each.firm and each.change.value < self.least]
        reasons = [*self.rules.caveats, *map(self._doubted, likely), *self._unread(), *map(self._doubted, fallen)]
        if reasons := [*reasons, *self._unjudged(), *map(self._doubted, others)]:
            return "unclear", list(dict.fromkeys(reasons))
        return "pass", [f"in no condition does judged mIoU or a critical class fall by over {allowed}."]

    def more_points(self) -> int | None:
        """If the changes stay as they are, and an interval narrows with the root of the number of points."""
        to_pass, to_fail = [], []
        for each in (one for one in self.open if one.basis == "points" and self.is_watched(one)):
            value, times = each.change.value, each.change.margin() / max(abs(each.change.value - self.least), 1e-3)
            if value > self.least:
                to_pass.append(times**2)
            else:
                to_fail.append(max(times, each.change.margin(self.tests) / -value) ** 2)
        if not to_pass and not to_fail:
            return None
        return 50 * max(1, math.ceil(self.found[None].points * ((min(to_fail) if to_fail else max(to_pass)) - 1) / 50))

    def _fails(self, figure: Figure) -> bool:
        # A mask's regions are a crude stand-in for objects, so they only keep a pass back.
        by_regions = (figure.basis, figure.measure) == ("labels", "objects found")
        return self.status(figure) == "worse" and self.is_watched(figure) and not by_regions

    def _is_open(self, figure: Figure) -> bool:
        value, status = figure.change.value, self.status(figure)
        if id(figure) not in self.own or figure.basis == "boxes":
            fell = value < self.least if figure.basis == "boxes" else status in ("worse", "likely worse")
            return fell and (self.is_watched(figure) or value < self.least - FAR)
        if self.is_watched(figure):
            return status not in ("holds", "better")
        return figure.lowest(figure.change.error * (figure.basis == "points")) < self.least - FAR

    def _unread(self) -> Iterator[str]:
        for key, what in ("unreadable", "could not be read"), ("left_out", "were trained on, and so are not judged"):
            if own := {name: each[key] for name, each in self.conditions.items() if each[key]}:
                yield f"{sum(own.values())} frames of {_some(list(own))} {what}."

    def _unjudged(self) -> Iterator[str]:
        """What has no figure may pass only where the candidate can't have made it worse."""
        judged = [own for own in self.found.values() if own.basis in ("labels", "points") and None in own.figures]
        if not judged:
            yield {
                "boxes": "boxes judge their own classes and not mIoU, so they can't pass a candidate alone.",
                "mentor": "the mentor alone can't pass a candidate, since it errs too.",
            }.get(self.found[None].basis, "there are no labels, boxes or answered points, and no mentor to judge by.")
            return
        blank = []
        for name in self.conditions:
            own = self.found[name]
            if any(own is each for each in judged):
                kinds = [kind for kind in range(len(self.classes)) if kind not in own.figures]
                if risky := [self.classes[kind] for kind in kinds if self._may_have_fallen(own, kind)]:
                    lack = "labelled pixels" if own.basis == "labels" else "answers"
                    yield f"the models differ on {_some(risky)} in {name}, where too few {lack} judge that."
            elif share_of(own.cells, disputed(own.cells)).max() > -self.least:
                blank.append(name)
        if blank:
            yield f"the models differ in {_some(blank)}, where there are no labels or answered points."
        seen = {each.kind for each in self.figures if each.basis != "mentor" and each.measure != "objects found"}
        if unseen := [self.classes[kind] for kind in self.rules.critical if kind not in seen]:
            yield f"the critical class {_some(unseen)} has too few pixels to be judged."

    def _may_have_fallen(self, own: Measured, kind: int) -> bool:
        """Of a class that has no figure in a condition that has others."""
        unjudged = own.unlabelled if own.basis == "labels" else own.cells
        lost, least_area = unjudged.sum(1) - unjudged.diagonal(), JUDGED_SHARE * own.cells.sum()
        if kind not in self.critical:
            return bool(lost[kind] >= least_area and share_of(own.cells, lost)[kind] > FAR - self.least)
        by_boxes = {self.status(each) for each in own.further if (each.basis, each.kind) == ("boxes", kind)}
        agreed = share_of(own.cells, disputed(own.cells))[kind] <= -self.least
        if agreed or (by_boxes and by_boxes <= {"holds", "better"}):
            return False
        if share_of(own.cells, disputed(unjudged) if self.rules.critical else lost)[kind] > -self.least:
            return True
        if own.basis != "labels" or own.scores is None:
            return False
        counts = own.scores.counts[..., kind, None]
        if counts[0, WANTED]:
            falls = (np.diff(score(counts)[:, 0]) < self.least for score in (iou, recall))
            return bool(self.rules.critical) or any(falls)
        # The labels lack it. That shows it to be absent, unless the model finds it where they are blank.
        blank = np.array([own.cells[kind].sum(), own.cells[:, kind].sum()]) - (counts[:, UNION] + counts[:, HITS])[:, 0]
        return bool(blank[0] - blank[1] >= least_area)

    def _urgency(self, figure: Figure) -> tuple[bool, bool, bool, float]:
        return not self.is_watched(figure), figure.condition is None, figure.measure != "IoU", figure.change.value

    def _doubted(self, figure: Figure) -> str:
        if not figure.firm:
            count = self.found[figure.condition].points
            return f"{figure.condition or 'the spot check'} has {count} answers, which are too few to settle it."
        limit = self.least if self.is_watched(figure) else self.least - FAR
        if figure.unseen and figure.change.value - figure.change.margin() >= limit:
            return f"the models disagree on frames of {figure.condition or 'the drives'} that have no labels."
        if self.status(figure) == "worse":
            far = f" A class that is not critical may fall by {-limit:g}." * (not self.is_watched(figure))
            return f"{self._told(figure)}.{far}"
        return f"{self._told(figure)}, so a fall of over {-limit:g} is not ruled out."

    def _told(self, figure: Figure) -> str:
        what = "judged mIoU" if figure.kind is None else self.classes[figure.kind]
        what += "" if figure.measure == "IoU" else f" ({figure.measure})"
        low, high = figure.change.interval or (None, None)
        spread = "on too few distinct frames for an interval" if low is None else f"{low:+z.1f} to {high:+z.1f}"
        spread += " by the mentor, which errs too" * (figure.basis == "mentor")
        verb = "changes" if self.status(figure) == "worse" else "may change"
        where = figure.condition or "all conditions together"
        return f"{what} {verb} by {figure.change.value:+z.1f} ({spread}) in {where}"


def _is_represented(own: Measured) -> bool:
    """Whether labels speak for the whole condition: on its other frames, the models disagree hardly more often."""
    if not own.unlabelled.any():
        return True
    rates = [1 - each.trace() / max(each.sum(), 1) for each in (own.unlabelled, own.cells - own.unlabelled)]
    return bool(rates[0] <= (1.5 * rates[1] if own.basis == "labels" else 0) + 1e-3)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
