"""A finished run, as a table in the terminal."""

from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from gold_seg.methods.base import Method

#: What a benchmark's sequence leads to.
ENDINGS = {"day2night": "the night", "clear2fog": "the fog", "clear2rain": "the rain"}
GATE_STAYED_SHUT = "The gate stayed shut: no frame was far enough from the source, so the model was not adapted."
TRY_CALIBRATING = " With --clean, the gate's thresholds are measured for this model."


def print_opening(method: type[Method], source_data: str | None) -> None:
    print(f"Method: {', '.join(filter(None, (method.name, method.summary)))}.")
    print(f"Source data: {source_data or 'none'}.", flush=True)


def print_summary(results: dict[str, Any], folder: Path) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    columns = ({"source": results["source"]} if "source" in results else {}) | {results["method"]: results}
    segmentation = results["task"] == "segmentation"
    parts, total, heading, mean = (
        ("iou", "miou", "IoU %", "mIoU") if segmentation else ("errors", "error", "error %", "mean")
    )
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column(heading if total in results else "")
    for name in columns:
        table.add_column(name, justify="right")
    if total in results:
        for part in results[parts]:
            table.add_row(part, *(_figure(each[parts][part]) for each in columns.values()))
        table.add_section()
        for domain in results.get("mious", ()):
            table.add_row(domain, *(_figure(each["mious"][domain]) for each in columns.values()))
        for camera in results.get("cameras", ()):
            table.add_row(camera, *(_figure(each["cameras"][camera].get(total)) for each in columns.values()))
        for index in range(len(results.get("rounds", ()))):
            table.add_row(f"round {index + 1}", *(_figure(each["rounds"][index]) for each in columns.values()))
        table.add_row(mean, *(_figure(each[total]) for each in columns.values()), style="bold")
    table.add_row("ms per frame", *(_figure(1000 * each["seconds_per_frame"]) for each in columns.values()))

    skipped = f" ({results['skipped_frames']} more were unreadable)" if results["skipped_frames"] else ""
    console.print(f"\n{results['frames']} frames{skipped}, data: {results['data']['kind']}")
    console.print(table)
    if left_out := results.get("frames_left_out"):
        ending = ENDINGS.get(results["settings"]["data"].get("sequence"), "what comes later")
        console.print(f"--max-frames left out the last {left_out} frames, so this score says little about {ending}.")
    if misfed := results["model"].get("misfed"):
        console.print(f"Don't read these figures as a gain. {misfed}")
    if results.get("mious_by_round", ())[1:] and "mious" in results:
        console.print(_rounds_by_condition(columns))
    if results.get("gate_open_share") == 0:
        console.print(GATE_STAYED_SHUT + (TRY_CALIBRATING if segmentation and not results.get("source_data") else ""))
    if names := results.get("never_labelled"):
        console.print(
            f"No pixel is labelled {', '.join(names)}, which count as 0 in the mean, as in mmseg. If one is the "
            "id of unlabelled pixels, set data.ignore_index."
        )
    overlays = results["settings"]["show_dir"] or (folder / "overlays" if (folder / "overlays").is_dir() else None)
    lines = [f"Results: {folder / 'results.json'}", *([f"Overlays: {overlays}"] if overlays else [])]
    console.print("\n".join([*lines, f"For a report: gold-seg report {folder}"]), soft_wrap=True)


def _rounds_by_condition(runs: dict[str, Any]) -> Table:
    conditions = list(next(iter(runs.values()))["mious"])
    table = Table("mIoU %", "round", box=box.SIMPLE_HEAD)
    for heading in (*conditions, "mean"):
        table.add_column(heading, justify="right")
    for name, run in runs.items():
        for number, parts in enumerate(run["mious_by_round"], 1):
            scores = [parts.get(condition) for condition in conditions]
            known = [score for score in scores if score is not None]
            mean = sum(known) / len(known) if known else None
            table.add_row(name if number == 1 else "", str(number), *map(_figure, (*scores, mean)))
        table.add_row("", "all", *[""] * len(conditions), _figure(run["mean_of_parts"]), style="bold", end_section=True)
    return table


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"
