"""From each condition's evidence to its figures: changes with their intervals, each on its own basis."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gold_seg.comparison.changes import Change, Scores, from_blocks
from gold_seg.comparison.estimate import scores_of
from gold_seg.comparison.objects import object_changes
from gold_seg.comparison.pool import disputed
from gold_seg.core.iou import HITS, UNION, WANTED, iou

#: Best first.
BASES = ("labels", "points", "boxes", "mentor", "none")
#: With fewer answers, a condition's figures settle nothing, and a class gets none, as they would be mostly the prior's.
FEWEST_ANSWERS, FEWEST_OF_A_CLASS = 10, 3
#: In points of IoU. Labels stand for a whole condition if its other frames can move no class by more.
COVERED = 1.0
#: The mentor learns a weak model's faults, and takes their cure for a fall. So it speaks of a class only if the model
#: has this IoU with it, or if the candidate has lost the class altogether.
TRUSTED = 40.0
Evidence = Mapping[str, Any]


@dataclass(frozen=True)
class Figure:
    """Its `condition` is None for all together, and its `kind` of pixels None for the mean."""

    condition: str | None
    kind: int | None
    change: Change
    basis: str
    measure: str = "IoU"
    #: How much lower it could be for the frames that have no labels, and the share of its pixels in those that have.
    unseen: float = 0
    labelled: float = 1
    #: Whether enough answers, or a mentor that knows the class well, stand behind it to settle anything.
    firm: bool = True

    def lowest(self, margin: float) -> float:
        """If the candidate is wrong wherever the models differ without labels. A gain counts for its share."""
        return min(low := self.change.value - margin, low * self.labelled) - self.unseen


@dataclass(frozen=True)
class SpotCheck:
    """`rows` and `weights` are the answers as `from_points` takes them, and `draws` what it gave."""

    rows: np.ndarray
    weights: np.ndarray
    draws: np.ndarray

    def counts(self, places: Sequence[int]) -> tuple[int, np.ndarray]:
        """The points of these conditions whose class was told, and by class those that bear on it."""
        classes = self.draws.shape[-1]
        own = np.isin(self.rows[:, 0], places) & (self.rows[:, 3] < classes)
        bearing = (self.rows[own, 1:, None] == np.arange(classes)).any(1)
        return round(self.weights[own].sum()), self.weights[own] @ bearing


@dataclass
class Measured:
    """One condition, or several together. `figures` are those of its `basis`, and `further` those of other evidence."""

    basis: str
    cells: np.ndarray
    unlabelled: np.ndarray
    scores: Scores | None = None
    figures: dict[int | None, Figure] = field(default_factory=dict)
    further: list[Figure] = field(default_factory=list)
    points: int = 0
    #: "boxes" or "labels", and the counts of objects by those.
    objects: tuple[str, np.ndarray] | None = None


def measure(conditions: Mapping[str, Evidence], check: SpotCheck | None) -> dict[str | None, Measured]:
    """By condition, and under None for all together."""
    found: dict[str | None, Measured] = {}
    for place, (name, each) in enumerate(conditions.items()):
        points = check.counts([place])[0] if check else 0
        covered = each["labels"] and share_of(each["cells"], disputed(each["unlabelled"])).max() <= COVERED
        by_points = not covered and points >= (FEWEST_ANSWERS if each["labels"] else 1)
        basis = "points" if by_points else next((one for one in ("labels", "boxes", "mentor") if each[one]), "none")
        found[name] = _measured(name, basis, {place: each}, check)
    bases = [found[name].basis for name in conditions]
    # Points are drawn over all conditions, so they also speak for those that happened to get none.
    basis = "points" if "points" in bases else min(bases, key=BASES.index)
    labelled = [place for place, each in enumerate(bases) if each == "labels"]
    return found | {None: _measured(None, basis, dict(enumerate(conditions.values())), check, labelled)}


def share_of(cells: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """By class, in percent of those that either model gives it. Such pixels can't move its IoU by much more."""
    return 100 * pixels / np.maximum(cells.sum(0) + cells.sum(1) - cells.diagonal(), 1)


def _measured(
    name: str | None, basis: str, parts: Mapping[int, Evidence], check: SpotCheck | None, labelled: Sequence[int] = ()
) -> Measured:
    """`labelled` are the places of the parts whose labels stand in for points."""

    def blocks(key: str) -> np.ndarray | None:
        own = [each[key]["counts"] for each in parts.values() if each[key]]
        return np.concatenate(own) if own else None

    own = Measured(basis, *(np.sum([each[key] for each in parts.values()], 0) for key in ("cells", "unlabelled")))
    own.points = check.counts(list(parts))[0] if check else 0
    if (counts := blocks("mentor" if basis == "mentor" else "labels")) is not None:
        scores = from_blocks(counts)
        own.further = [*(_by_mentor(name, scores) if basis == "mentor" else _by_labels(name, scores, own))]
        if basis != "points":
            own.scores, own.figures, own.further = scores, {each.kind: each for each in own.further}, []
    if basis == "points" and check:
        asked = [place for place in parts if place not in labelled]
        exact = sum(parts[place]["labels"]["counts"].sum(0) for place in labelled)
        own.scores, bearing = scores_of(check.draws[:, asked].sum(1, dtype=float) + exact), check.counts(asked)[1]
        open_to_doubt = disputed(np.sum([parts[place]["cells"] for place in asked], 0)) > 0
        for kind, change in _changes(own.scores):
            if kind is None or bearing[kind] >= FEWEST_OF_A_CLASS or not open_to_doubt[kind]:
                own.figures[kind] = Figure(name, kind, change, basis, firm=own.points >= FEWEST_ANSWERS)
    for source, key in ("labels", "regions"), ("boxes", "boxes"):
        if (counts := blocks(key)) is not None:
            own.objects = source, counts.sum(0)
            for title, changes in object_changes(counts).items():
                if source == "boxes" or title == "objects found":
                    own.further += [Figure(name, kind, each, source, title) for kind, each in changes.items()]
    if basis == "boxes":
        own.figures = {each.kind: each for each in sorted(own.further, key=lambda each: -each.change.value)}
        own.further = [each for each in own.further if each is not own.figures[each.kind]]
    return own


def _by_labels(name: str | None, scores: Scores, own: Measured) -> Iterator[Figure]:
    differing = disputed(own.unlabelled)
    unseen, unlabelled = (share_of(own.cells, each) for each in (differing, differing + own.unlabelled.diagonal()))
    for kind, change in _changes(scores):
        kinds = list(scores.classes) if kind is None else [kind]
        share = float(1 - unlabelled[kinds].mean() / 100)
        yield Figure(name, kind, change, "labels", unseen=float(unseen[kinds].mean()), labelled=share)


def _by_mentor(name: str | None, scores: Scores) -> Iterator[Figure]:
    old, new = scores.counts
    trusted = (iou(old) >= TRUSTED) | (new[UNION] + new[HITS] == new[WANTED])
    for kind, change in _changes(scores):
        yield Figure(name, kind, change, "mentor", firm=kind is None or bool(trusted[kind]))


def _changes(scores: Scores) -> list[tuple[int | None, Change]]:
    return [(None, scores.mean), *scores.classes.items()] if scores.classes else []
