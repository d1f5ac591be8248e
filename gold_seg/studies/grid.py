"""Run what is missing of a grid, and write its tables and plots."""

import sys
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from gold_seg.errors import Interrupted, UserError
from gold_seg.runs import work_dir
from gold_seg.storage import replacing, write_json
from gold_seg.studies.cells import digest_inputs, folder_name, inputs_of, run_cell, run_cell_apart
from gold_seg.studies.outcomes import Outcome, tabulate
from gold_seg.studies.plan import Cell
from gold_seg.studies.plots import write_plots
from gold_seg.studies.tables import as_csv, as_latex, as_markdown
from gold_seg.studies.workers import Cluster, Failure, Workers, in_process, on_ray

CELLS = "cells"


def run_grid(
    cells: list[Cell], folder: Path, cluster: Cluster | None = None, dry_run: bool = False, plots: bool = True
) -> list[Outcome]:
    """A dry run lists each cell as finished or missing, and writes nothing."""
    with (
        nullcontext() if dry_run else work_dir.claimed(folder, resume=True, overwrite=False),
        on_ray(cluster) if cluster else nullcontext(in_process) as workers,
    ):
        outcomes = _look_up(cells, folder, workers)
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
                    each.results = None if each.failure else work_dir.read_results(folder / each.folder)
            _report(outcomes, folder, plots)
    return outcomes


def _look_up(cells: list[Cell], folder: Path, workers: Workers) -> list[Outcome]:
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
            place = f"{CELLS}/{folder_name(cell, digest)}"
            outcomes.append(Outcome(cell, digest, place, _kept_results(folder / place)))
    return outcomes


def _kept_results(folder: Path) -> dict[str, Any] | None:
    return work_dir.read_results(folder) if (folder / work_dir.RESULTS).exists() else None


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


def _report(outcomes: list[Outcome], folder: Path, with_plots: bool) -> None:
    write_json(folder / "grid.json", {"cells": [each.describe() for each in outcomes]})
    tables, failed = tabulate(outcomes), [each for each in outcomes if each.failure]
    # The byte-order mark makes spreadsheets read UTF-8.
    _write(folder / "tables.csv", as_csv(tables).encode("utf-8-sig", "replace"))
    _write(folder / "tables.tex", as_latex(tables).encode(errors="replace"))
    plots = write_plots(outcomes, folder) if with_plots else []
    _write(folder / "tables.md", as_markdown(tables, failed, plots).encode(errors="replace"))
    print(f"\n{as_markdown(tables[:1], failed, [])}\nAll tables and plots: {folder / 'tables.md'}")


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as partial_file:
        partial_file.write_bytes(content)
