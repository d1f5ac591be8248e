"""A comparison in words, and in the terminal."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gold_seg.comparison.changes import CONFIDENCE
from gold_seg.comparison.points import MOST_POINTS
from gold_seg.comparison.results import SURENESS

LISTED, COLUMNS, USUAL_POINTS = 8, 4, 300
STYLES = {"fail": "red", "worse": "red", "likely worse": "yellow", "pass": "green", "better": "green"}
BETTER = {"yes": "better", "no": "no better", "unclear": "unclear"}
FELL = {"worse": "fell", "likely worse": "likely fell", "unclear": "may have fallen"}
Result = Mapping[str, Any]


def whether_better(result: Result) -> str:
    """What follows the word from `BETTER`."""
    if result["change"] is None or result["basis"] == "mentor":
        return "only labels or answered points can tell."
    said = f"judged mIoU {'may change' if result['better'] == 'unclear' else 'changes'} by {result['change']:+z.1f}"
    partly = result["basis"] == "labels" and result["labels_frames"] < result["frames"]
    return said + f" ({_interval(result)})" * bool(result["interval"]) + " on the labelled frames" * partly + "."


def grounds(result: Result) -> list[str]:
    """Sentences on what the verdict rests on."""
    conditions, said = result["conditions"].values(), []
    points = sum(each["points"] for each in conditions if each["basis"] == "points")
    by_mentor = sum(each["mentor_frames"] for each in conditions if each["basis"] == "mentor")
    sources = {
        f"the labels of {result['labels_frames']} frames": result["labels_frames"],
        f"the boxes of {result['boxes_frames']} frames": result["boxes_frames"],
        f"{points} points whose class was told": points,
        f"the mentor's view of {by_mentor} frames": by_mentor,
    }
    if used := [text for text, count in sources.items() if count]:
        said.append(f"This rests on {' and '.join(used)}.")
    said.append(f"The models disagree on {result['disagreement']:.1f} % of the pixels of {result['frames']} frames.")
    if result["points"] > points:
        said.append(f"{result['points'] - points} answers lie in conditions that labels measure more closely.")
    if result["points_shared"]:
        differing = len(result["differing_answers"]) or "none"
        said.append(f"People differ on {differing} of the {result['points_shared']} points that several answered.")
    if by_mentor:
        said.append("Agreement with the mentor is not accuracy, and flatters a model that the mentor taught.")
    if result["left_out"]:
        said.append(f"{result['left_out']} more frames were trained on, or are near copies of such, and are left out.")
    if used and not result["critical_named"]:
        critical = (
            "every class is" if result["critical"] == result["classes"] else f"{', '.join(result['critical'])} are"
        )
        said.append(f"Without --critical, {critical} critical.")
    return said


def next_step(result: Result, folder: Path) -> tuple[str, str]:
    """A sentence and a command for the comparison in `folder`. Either may be empty."""
    more, out = result["more_points"], ["--work-dir", str(folder)]
    if count := result["points_open"]:
        said = f"{count} points of {folder / 'points.html'} are open. Answer any number of them, save, and run:"
        return said, shlex.join(["gold-seg", "compare", "--answers", result["answers_files"], *out])
    if result["verdict"] != "unclear":
        return "", ""
    if result["labels_frames"] == result["frames"]:
        if result["left_out"] or result["unreadable"] or not any("not ruled out" in each for each in result["reasons"]):
            return "", ""
        return "More labelled frames would narrow the intervals.", ""
    if (more or 0) > MOST_POINTS:
        return (
            f"It would take over {MOST_POINTS} more points to settle it. Label the frames in {folder / 'to_label'}.",
            "",
        )
    if not result["can_draw"]:
        return "A spot check with `gold-seg compare --points`, or more labels, would tell more.", ""
    said = f"About {more} more points would settle it." if more else "A spot check would tell more."
    return f"{said} To draw them, run:", shlex.join(
        ["gold-seg", "compare", "--points", str(more or USUAL_POINTS), *out]
    )


def worse_first(result: Result) -> list[dict[str, Any]]:
    """The conditions whose mean fell, with None for their class, and the regressions. The surest come first."""
    means = [
        {key: own[key] for key in ("change", "interval", "status", "basis")}
        | {"condition": name, "class": None, "critical": False, "measure": "IoU"}
        for name, own in result["conditions"].items()
        if (own["change"] or 0) < -result["tolerance"] and own["status"] in SURENESS
    ]
    return sorted(
        [*means, *map(dict, result["regressions"])],
        key=lambda each: (SURENESS.index(each["status"]), not each["critical"], each["change"]),
    )


def columns(result: Result) -> list[list[tuple[str | None, Result]]]:
    """The conditions that have IoUs, and None for all together, in groups that fit a page."""
    shown = [(name, own) for name, own in result["conditions"].items() if own["basis"] not in ("boxes", "none")]
    shown += [(None, {**result, "classes": result["by_class"]})] * (len(shown) > 1 and result["basis"] != "boxes")
    return [shown[first : first + COLUMNS] for first in range(0, len(shown), COLUMNS)]


def print_summary(result: Result, folder: Path) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    verdict = result["verdict"].capitalize(), f"bold {STYLES.get(result['verdict'], 'yellow')}"
    console.print(Text.assemble("\n", verdict, ": ", _plain(result["reason"])), soft_wrap=True)
    for reason in result["reasons"][1:3] if result["verdict"] == "unclear" else ():
        console.print(f"  Also, {_plain(reason)}", soft_wrap=True)
    console.print(f"Is it better? {BETTER[result['better']].capitalize()}: {whether_better(result)}", soft_wrap=True)
    console.print(_plain(" ".join(grounds(result))), soft_wrap=True)
    for table in [*_regressions(result), *_objects(result), *_conditions(result), *_classes(result)]:
        console.print(table)
    said, command = next_step(result, folder)
    lines = [
        f"Results: {folder / 'comparison.json'}",
        f"Report: {folder / 'report.html'}",
        said,
        command and f"  {command}",
    ]
    console.print("\n".join(_plain(each) for each in lines if each), soft_wrap=True)


def _regressions(result: Result) -> list[Table]:
    worse = worse_first(result)
    sure = all(each["status"] == "worse" for each in worse[:LISTED])
    table = _table(
        "What got worse" if sure else "What may be worse", "condition", "change", f"{CONFIDENCE:.0%} interval", ""
    )
    for each in worse[:LISTED]:
        notes = ["critical"] * each["critical"] + [each["measure"]] * (each["measure"] != "IoU")
        name = (each["class"] or "judged mIoU") + f" ({', '.join(notes)})" * bool(notes)
        cells = _plain(name), _plain(each["condition"]), f"{each['change']:+z.1f}", _interval(each), each["status"]
        table.add_row(*cells, style=STYLES.get(each["status"]))
    table.caption = f"The report has {len(worse) - LISTED} more." if worse[LISTED:] else None
    return [table] * bool(worse)


def _objects(result: Result) -> list[Table]:
    title = "Boxes" if result["objects_by"] == "boxes" else "Regions"
    table = _table(title, "objects", "found", "newly missed", "pixels outside")
    for name, own in result["objects"].items():
        cells = str(own["objects"]), _pair(own["found"], "d"), str(own["newly_missed"]), _pair(own["outside"], ",d")
        table.add_row(_plain(name), *cells, style=STYLES.get(own["status"]))
    table.caption = result["box_score"] and f"Box score: {_pair(result['box_score'], '.1f')}"
    return [table] * bool(result["objects"])


def _conditions(result: Result) -> list[Table]:
    table = _table("Condition", "frames", "by", "judged mIoU", "", *["flicker, %"] * bool(result["flicker"]))
    for name, own in result["conditions"].items():
        cells = str(own["frames"]), own["basis"], _cell(own), BETTER[own["better"]]
        table.add_row(_plain(name), *cells, *[_pair(own["flicker"], ".1f")] * bool(result["flicker"]))
    return [table]


def _classes(result: Result) -> list[Table]:
    """Of many conditions, only all together. The report has the others."""
    groups, tables = columns(result), []
    for group in groups if len(groups) < 3 else [groups[-1][-1:]]:
        tables.append(_table("Change in IoU", *(_plain("all" if name is None else name) for name, _ in group)))
        for name in result["classes"]:
            if any(own["classes"][name]["change"] is not None for _, own in group):
                tables[-1].add_row(_plain(name), *(_cell(own["classes"][name]) for _, own in group))
    return tables


def _table(first: str, *others: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD)
    for heading in others:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def _cell(own: Result) -> Text:
    if own["change"] is None:
        return Text("unjudged", "dim")
    margin = f" ±{own['interval'][1] - own['change']:4.1f}" if own["interval"] else ""
    return Text(f"{own['change']:+z.1f}{margin}", STYLES.get(own["status"], ""))


def _interval(own: Result) -> str:
    return "{:+z.1f} to {:+z.1f}".format(*own["interval"]) if own["interval"] else "-"


def _pair(both: Sequence[float] | None, form: str) -> str:
    return f"{both[0]:{form}} -> {both[1]:{form}}" if both else "-"


def _plain(name: str) -> str:
    """A name must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in name)
