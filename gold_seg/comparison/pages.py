"""A comparison's two pages: the report, and the spot check."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gold_seg.comparison import examples, pictures, summary
from gold_seg.comparison.answers import votes
from gold_seg.comparison.changes import CONFIDENCE
from gold_seg.comparison.evidence import frame_name
from gold_seg.comparison.points import PLACE
from gold_seg.comparison.pool import CELL, DRIVE, ID, POSITION, X, Y
from gold_seg.comparison.street_classes import explained
from gold_seg.errors import UserError
from gold_seg.storage import FORMAT
from gold_seg.streams.base import Stream
from gold_seg.viz.pages import address, render

if TYPE_CHECKING:
    from gold_seg.comparison.comparing import Comparison

#: So many regressions are shown with their frames, and so many points for each.
ILLUSTRATED, SHOWN_POINTS = 100, 6
#: A point's frame is stored at this size at most, and a square around it at the frame's own resolution.
FRAME_SIDE, CROP_SIDE = 960, 128


def report(comparison: "Comparison", result: Mapping[str, Any]) -> bytes:
    worse, classes = summary.worse_first(result), comparison.classes
    for place, each in enumerate(worse):
        own, evidence = result["conditions"][each["condition"]], comparison.conditions[each["condition"]]
        each["sure"] = each["status"] == "worse"
        each["scores"] = own["classes"][each["class"]] if each["class"] else {"iou": own["judged_miou"]}
        # A mean is shown by its class that fell the most.
        each["shown"] = each["class"] or min(classes, key=lambda name: own["classes"][name]["change"] or 0)
        kind, most = (
            classes.index(each["shown"]),
            examples.SHOWN if place < summary.LISTED else int(place < ILLUSTRATED),
        )
        missed = [one for one in evidence["missed"] if one["kind"] == kind and each["measure"] == "objects found"]
        each["missed"] = missed[: 2 * most]
        shots = [] if missed else examples.shots_of(evidence["shots"], each["basis"], kind, most)
        each["frames"] = [(one["name"], pictures.of_regression(one["image"], one["maps"], kind)) for one in shots]
        against = _points_against(comparison, each["condition"], each["class"]) if each["basis"] == "points" else []
        each["points"] = [_shown(comparison, *one) for one in against[: SHOWN_POINTS * bool(most)]]
    missed_by_class = defaultdict(list)
    for name, evidence in comparison.conditions.items():
        for one in evidence["missed"]:
            missed_by_class[not one["rank"][0], classes[one["kind"]]].append(one | {"condition": name})
    rows = {row[ID]: row for row in comparison.asked.tolist()}
    return render(
        "comparison.html",
        ("comparison.js",),
        result=result,
        worse=worse,
        summary=summary,
        links={(each["condition"], each["class"]): place for place, each in enumerate(worse)},
        missed=[(name, not other, found) for (other, name), found in sorted(missed_by_class.items())],
        missed_counts={
            name: sum(own["objects"].get(name, {}).get("newly_missed", 0) for own in result["conditions"].values())
            for name in classes
        },
        differing=[each | _shown(comparison, rows[int(each["id"])], None) for each in result["differing_answers"]],
        next_step=summary.next_step(result, Path()),
        confidence=f"{100 * CONFIDENCE:.0f} %",
        pictures={name: each["picture"] for name, each in comparison.conditions.items() if each["picture"]},
        swatches=dict(zip(classes, comparison.palette, strict=False)),
    )


def spot_check(
    comparison: "Comparison", drawn: np.ndarray, drives: Mapping[str, Stream]
) -> tuple[bytes, list[dict[str, Any]], dict[int, dict[str, Any]]]:
    """points.html, the entries of points.json, and each point's view. None holds anything that a model said."""
    frames: list[dict[str, Any]] = []
    listed, views, shown = {}, {}, {}
    for number, name in enumerate(sorted(drives)):
        own = drawn[drawn[:, DRIVE] == number]
        with closing(drives[name].pick(np.unique(own[:, POSITION]).tolist())) as samples:
            for position, sample in samples:
                for point, x, y in own[own[:, POSITION] == position][:, [ID, X, Y]].tolist():
                    listed[point] = {"id": str(point), "frame": frame_name(sample), "x": x, "y": y}
                    views[point] = {"frame": frame_name(sample), **_around(sample.image, x, y)}
                    shown[point] = views[point] | {"picture": len(frames), "crop": address(views[point]["crop"])}
                (height, width), picture = sample.image.shape[:2], pictures.brightened(sample.image)
                frames.append(
                    {"width": width, "height": height, "address": address(pictures.jpeg(picture, FRAME_SIDE, 70))}
                )
    if len(listed) < len(drawn):
        raise UserError("Some frames of the comparison can no longer be read, so their points can't be shown.")
    order, colours = drawn[:, ID].tolist(), dict(zip(comparison.classes, comparison.palette, strict=False))
    data = {
        "format": FORMAT,
        "comparison": comparison.tag,
        "round": len(comparison.rounds),
        "classes": [
            {"name": name, "colour": colours.get(name, (0, 0, 0)), "text": text, "words": words}
            for name, (text, words) in zip(comparison.classes, explained(comparison.classes), strict=True)
        ],
        "points": [listed[each] | shown[each] for each in order],
        "frames": frames,
        "asked": list(map(str, comparison.asked[:, ID])),
    }
    return render("points.html", ("dom.js", "points.js"), data=data), [listed[each] for each in order], views


def _around(image: np.ndarray, x: int, y: int) -> dict[str, Any]:
    left, top = max(x - CROP_SIDE // 2, 0), max(y - CROP_SIDE // 2, 0)
    crop = image[top : y + CROP_SIDE // 2, left : x + CROP_SIDE // 2]
    return {"left": left, "top": top, "crop": pictures.jpeg(pictures.brightened(crop), CROP_SIDE, 92)}


def _points_against(comparison: "Comparison", condition: str, name: str | None) -> list[tuple[list[int], int]]:
    """The points, with their answers, on which the model is right about the class and the candidate is not."""
    found, count, asked = [], len(comparison.classes), comparison.asked
    for row in sorted(asked[asked[:, PLACE] == list(comparison.conditions).index(condition)].tolist()):
        (old, new), named = divmod(row[CELL], count), list(votes(comparison.answers.get(row[ID], {}), count))
        kind = old if name is None else comparison.classes.index(name)
        if len(named) == 1 and row[ID] in comparison.views and (named[0] == kind) == (old == kind) != (new == kind):
            found.append((row, named[0]))
    return found


def _shown(comparison: "Comparison", row: list[int], told: int | None) -> dict[str, Any]:
    view, classes = comparison.views.get(row[ID]), comparison.classes
    picture = view and pictures.of_point(view["crop"], row[X] - view["left"], row[Y] - view["top"])
    old, new = divmod(row[CELL], len(classes))
    said = {} if told is None else {"told": classes[told], "old": classes[old], "new": classes[new]}
    return {"picture": picture, "frame": view["frame"] if view else ""} | said
