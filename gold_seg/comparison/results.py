"""The verdict with every figure, as comparison.json holds them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gold_seg.comparison import objects
from gold_seg.comparison.evidence import BLOCKED
from gold_seg.comparison.measures import Evidence, Figure, Measured, SpotCheck, measure
from gold_seg.comparison.verdict import Rules, Verdict
from gold_seg.core.iou import figure, iou, mean_iou, precision, recall

SURENESS = ("worse", "likely worse", "unclear")


def judge(
    conditions: Mapping[str, Evidence], classes: Sequence[str], rules: Rules, check: SpotCheck | None = None
) -> dict[str, Any]:
    verdict = Verdict(conditions, measure(conditions, check), classes, rules)
    word, reasons = verdict.reasons()
    overall = _described(verdict, None, list(conditions.values()))
    return (
        {"verdict": word, "reason": reasons[0], "reasons": reasons}
        | overall
        | {
            "classes": list(classes),
            "critical": [classes[each] for each in verdict.critical],
            "critical_named": bool(rules.critical),
            "tolerance": rules.tolerance,
            "regressions": _regressions(verdict),
            "by_class": overall["classes"],
            "conditions": {name: _described(verdict, name, [each]) for name, each in conditions.items()},
            "more_points": verdict.more_points() if word == "unclear" else None,
        }
    )


def _described(verdict: Verdict, name: str | None, parts: Sequence[Evidence]) -> dict[str, Any]:
    own = verdict.found[name]
    classes = {title: _change(verdict, own.figures.get(kind)) for kind, title in enumerate(verdict.classes)}
    both: list[float | None] = [None, None]
    # Points can't measure what both models miss, and the mentor is no truth, so only labels give each model's scores.
    if own.basis == "labels" and own.scores:
        both = list(map(figure, mean_iou(own.scores.counts)))
        for score in (iou, precision, recall):
            for kind in own.scores.classes:
                classes[verdict.classes[kind]][score.__name__] = list(map(figure, score(own.scores.counts)[:, kind]))
    *changed, followed = sum(each["flicker"] for each in parts)  # type: ignore[misc]
    return {
        "basis": own.basis,
        "better": verdict.better(name),
        **_change(verdict, own.figures.get(None)),
        "judged_miou": both,
        **{key: sum(each[key] for each in parts) for key in ("frames", "left_out", "unreadable")},
        **{f"{key}_frames": sum(each[key]["frames"] for each in parts if each[key]) for key in BLOCKED[:3]},
        "points": own.points,
        "disagreement": float(100 * (own.cells.sum() - own.cells.trace()) / max(own.cells.sum(), 1)),
        "flicker": [float(100 * each / followed) for each in changed] if followed else None,
        "classes": classes,
        **_objects(verdict, own),
    }


def _objects(verdict: Verdict, own: Measured) -> dict[str, Any]:
    if own.objects is None:
        return {"objects_by": None, "objects": {}, "box_score": None}
    source, counts = own.objects
    scores, by_class = objects.box_score(counts), {}
    for each in [*own.figures.values(), *own.further]:
        if (each.basis, each.measure) == (source, "objects found") and each.kind is not None:
            count, found, alone, pixels, inside = counts[..., each.kind].T
            by_class[each.kind] = _change(verdict, each) | {
                "objects": int(count[0]),
                "found": found.tolist(),
                "newly_missed": int(alone[0]),
                "newly_found": int(alone[1]),
                "pixels": pixels.tolist(),
                "outside": (pixels - inside).tolist(),
                "box_score": scores[:, each.kind].tolist() if source == "boxes" else None,
            }
    mean = np.mean(scores[:, list(by_class)], 1).tolist() if by_class and source == "boxes" else None
    named = {verdict.classes[kind]: by_class[kind] for kind in sorted(by_class)}
    return {"objects_by": source, "objects": named, "box_score": mean}


def _regressions(verdict: Verdict) -> list[dict[str, Any]]:
    """A class of a condition comes once, by its surest figure. Objects come only where the fall is likely."""
    found: dict[tuple[str, int], Figure] = {}
    fallen = [each for each in verdict.figures if each.change.value < verdict.least]
    for each in sorted(fallen, key=lambda one: SURENESS.index(verdict.status(one))):
        telling = id(each) in verdict.own or verdict.status(each) != "unclear"
        if each.condition is not None and each.kind is not None and telling:
            found.setdefault((each.condition, each.kind), each)
    return [
        {"condition": name, "class": verdict.classes[kind], "critical": kind in verdict.critical}
        | {"basis": each.basis, "measure": each.measure}
        | _change(verdict, each)
        for (name, kind), each in sorted(found.items(), key=lambda item: item[1].change.value)
    ]


def _change(verdict: Verdict, own: Figure | None) -> dict[str, Any]:
    if own is None:
        return {"change": None, "interval": None, "status": "unjudged"}
    interval, measure = own.change.interval, {"measure": own.measure} if own.measure != "IoU" else {}
    return {
        "change": own.change.value,
        "interval": interval and list(interval),
        "status": verdict.status(own),
    } | measure
