"""Run what is missing of a grid, and write its tables and plots."""

import glob
import sys
from collections.abc import Collection, Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from gold_seg.errors import Interrupted, UserError, unknown_name
from gold_seg.runs import work_dir
from gold_seg.storage import replacing, write_json
from gold_seg.studies.cells import digest_inputs, folder_name, inputs_of, measured_at, run_cell, run_cell_apart
from gold_seg.studies.outcomes import Outcome, tabulate
from gold_seg.studies.plan import Cell
from gold_seg.studies.plots import write_plots
from gold_seg.studies.workers import Cluster, Failure, Workers, in_process, on_ray
from gold_seg.viz.montage import montage
from gold_seg.viz.run_records import Run, read_run
from gold_seg.viz.tables import Row, as_csv, as_latex, as_markdown, markdown

CELLS, MONTAGE = "cells", "plots/frames.png"
MOST_COLUMNS = 9


def run_grid(
    cells: list[Cell],
    folder: Path,
    cluster: Cluster | None = None,
    dry_run: bool = False,
    plots: bool = True,
    titles: Mapping[str, str] | None = None,
    keep: Collection[str] = (),
    quiet: bool = False,
) -> list[Outcome]:
    """A dry run lists each cell as finished or missing, and writes nothing.

    The methods in `keep` take their finished cells even if the code has changed since.
    """
    if stray := set(keep) - (methods := {cell.method for cell in cells}):
        raise unknown_name("method to keep:", min(stray), methods)
    with (
        nullcontext() if dry_run else work_dir.claimed(folder, resume=True, overwrite=False),
        on_ray(cluster) if cluster else nullcontext(in_process) as workers,
    ):
        outcomes = _look_up(cells, folder, workers, keep)
        missing = {each.folder: each for each in outcomes if not each.results and not each.failure}
        if dry_run:
            for each in outcomes:
                status = f"can't run: {each.failure.message}" if each.failure else "missing"
                print(f"{each.cell}: {'finished' if each.results else status}")
        print(f"{len(cells)} cells, {sum(bool(each.results) for each in outcomes)} finished, {len(missing)} to run")
        if not dry_run:
            try:
                failures = _run(missing, folder, workers, apart=cluster is not None)
            except Interrupted as stop:
                raise Interrupted(f"Stopped. The same command goes on in {folder}.", stop.signal) from None
            for each in outcomes:
                if each.folder in missing:
                    each.failure = failures.get(each.folder)
                    if not each.failure:
                        _read(each, folder)
            summary = _report(outcomes, folder, plots, titles or {})
            if not quiet:
                print(summary)
    return outcomes


def _look_up(cells: list[Cell], folder: Path, workers: Workers, keep: Collection[str]) -> list[Outcome]:
    inputs = [inputs_of(cell) for cell in cells]
    digests = dict(workers({repr(each): partial(digest_inputs, each) for each in inputs}))
    if all(isinstance(each, Failure) and not each.details for each in digests.values()):
        raise UserError(digests[repr(inputs[0])].message)
    outcomes = []
    for cell, settings in zip(cells, inputs, strict=True):
        digest = digests[repr(settings)]
        if isinstance(digest, Failure):
            outcomes.append(Outcome(cell, failure=digest))
        else:
            place = folder / CELLS / folder_name(cell, digest)
            place = _latest(place) if cell.method in keep else place
            outcomes.append(_read(Outcome(cell, digest, f"{CELLS}/{place.name}"), folder))
    return outcomes


def _latest(place: Path) -> Path:
    """The cell itself if it is finished, or else the latest that other code measured with the same key."""
    finished = place.parent.glob(f"{glob.escape(place.name.rpartition('-')[0])}-*/{work_dir.RESULTS}")
    return max(
        (each.parent for each in finished), key=lambda each: (each == place, each.stat().st_mtime), default=place
    )


def _read(outcome: Outcome, folder: Path) -> Outcome:
    if (folder / outcome.folder / work_dir.RESULTS).exists():
        outcome.results, outcome.revision = (
            work_dir.read_results(folder / outcome.folder),
            measured_at(folder / outcome.folder),
        )
    return outcome


def _run(missing: Mapping[str, Outcome], folder: Path, workers: Workers, apart: bool) -> dict[str, Failure]:
    jobs = {
        place: partial(run_cell_apart, each.cell, each.inputs)
        if apart
        else partial(run_cell, each.cell, each.inputs, folder / place)
        for place, each in missing.items()
    }
    failures = {}
    for number, (place, result) in enumerate(workers(jobs), 1):
        status = "finished"
        if isinstance(result, Failure):
            failures[place], status = result, f"failed: {result.message}"
        elif apart:
            # The results go last, because they mark the cell as finished.
            for name in sorted(result, key=lambda name: name == work_dir.RESULTS):
                _write(folder / place / name, result[name])
        print(f"[{number}/{len(jobs)}] {missing[place].cell}: {status}", file=sys.stderr)
    return failures


def _report(outcomes: list[Outcome], folder: Path, with_plots: bool, titles: Mapping[str, str]) -> str:
    """Write the grid's files, and return its first table and its failures."""
    write_json(folder / "grid.json", {"cells": [each.describe() for each in outcomes]})
    tables = tabulate(outcomes, titles)
    # The byte-order mark makes spreadsheets read UTF-8.
    _write(folder / "tables.csv", as_csv(tables).encode("utf-8-sig", "replace"))
    _write(folder / "tables.tex", as_latex(tables).encode(errors="replace"))
    plots = [*_write_montage(outcomes, folder, titles), *write_plots(outcomes, folder)] if with_plots else []
    failures = [f"- Cell {markdown(f'{each.cell}: {each.failure.message}')}\n" for each in outcomes if each.failure]
    failed = "".join(["\n## Failed\n\n", *failures]) if failures else ""
    shown = "".join(["\n## Plots\n", *(f"\n![]({name})\n" for name in plots)]) if plots else ""
    _write(folder / "tables.md", (as_markdown(tables) + failed + shown).encode(errors="replace"))
    return f"\n{as_markdown(tables[:1])}{failed}\nAll tables and plots: {folder / 'tables.md'}"


def _write_montage(outcomes: list[Outcome], folder: Path, titles: Mapping[str, str]) -> list[str]:
    """With more rows than fit side by side, each method shows its first setting."""
    rows = list(dict.fromkeys(each.row for each in outcomes if each.results and each.cell.run.task == "segmentation"))
    if len(rows) > MOST_COLUMNS:
        rows = [next(row for row in rows if row[0] == method) for method in dict(rows)]
    columns: dict[Row, dict[str, tuple[Run, str]]] = {}
    for each in outcomes:
        if each.results and each.row in rows:
            streams = columns.setdefault((titles.get(each.row[0], each.row[0]), each.row[1]), {})
            if each.cell.stream not in streams:
                streams[each.cell.stream] = read_run(folder / each.folder), "adapted"
    if (picture := montage(columns)) is None:
        return []
    with replacing(folder / MONTAGE) as partial_file:
        picture.save(partial_file, "PNG")
    return [MONTAGE]


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as partial_file:
        partial_file.write_bytes(content)
