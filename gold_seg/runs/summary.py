"""A finished run, as a table in the terminal."""

from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table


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
        for index in range(len(results.get("rounds", ()))):
            table.add_row(f"round {index + 1}", *(_figure(each["rounds"][index]) for each in columns.values()))
        table.add_row(mean, *(_figure(each[total]) for each in columns.values()), style="bold")
    table.add_row("ms per frame", *(_figure(1000 * each["seconds_per_frame"]) for each in columns.values()))

    skipped = f" ({results['skipped_frames']} more were unreadable)" if results["skipped_frames"] else ""
    console.print(f"\n{results['frames']} frames{skipped}, data: {results['data']['kind']}")
    console.print(table)
    overlays = results["settings"]["show_dir"] or (folder / "overlays" if (folder / "overlays").is_dir() else None)
    lines = [f"Results: {folder / 'results.json'}", *([f"Overlays: {overlays}"] if overlays else [])]
    console.print("\n".join([*lines, f"For a report: gold-seg report {folder}"]), soft_wrap=True)


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"
