"""What became of each cell, and the figures of all seeds side by side."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gold_seg.studies.plan import Cell
from gold_seg.studies.workers import Failure
from gold_seg.viz.paper import SCORES
from gold_seg.viz.tables import Figure, Row, Table

#: By task: the score's key in a run's results, and the key of its scores by domain.
KEYS = {"segmentation": ("miou", "mious"), "classification": ("error", "errors")}
STAND_IN = " (built-in stand-in)"


@dataclass
class Outcome:
    """`inputs` is the digest of the cell's model and data, and `folder` is relative to the grid's."""

    cell: Cell
    inputs: str = ""
    folder: str = ""
    results: dict[str, Any] | None = None
    failure: Failure | None = None
    #: The commit or version that measured it.
    revision: str = ""

    @property
    def row(self) -> Row:
        return self.cell.method, self.cell.setting.name

    def describe(self) -> dict[str, Any]:
        cell = self.cell
        place = {"stream": cell.stream, "method": cell.method, "setting": cell.setting.name, "seed": cell.run.seed}
        return place | {"folder": self.folder or None, "failure": self.failure and dataclasses.asdict(self.failure)}


def by_stream(outcomes: Sequence[Outcome]) -> dict[str, list[Outcome]]:
    """Figures of a stand-in never appear under the benchmark's bare name."""
    stand_ins = {each.cell.stream for each in outcomes if each.results and each.results["data"]["kind"] == "built-in"}
    streams: dict[str, list[Outcome]] = {}
    for each in outcomes:
        streams.setdefault(each.cell.stream + STAND_IN * (each.cell.stream in stand_ins), []).append(each)
    return streams


def tabulate(outcomes: Sequence[Outcome], titles: Mapping[str, str]) -> list[Table]:
    """The scores come first, then the time, then each stream's details. A table with no figure is left out."""
    tables = {title: Table(title, better=better) for title, better in SCORES.values()}
    for stream, group in by_stream(outcomes).items():
        failed = Counter(each.row for each in group if each.failure)
        for outcome in group:
            for title, column, value in _figures(stream, outcome):
                row = tables.setdefault(title, Table(title)).rows.setdefault(outcome.row, {})
                row.setdefault(column, Figure(failed=failed[outcome.row])).add(value)
    filled = [each for each in tables.values() if any(one.values for row in each.rows.values() for one in row.values())]
    source_data = _source_data(outcomes)
    for table in filled:
        marked = {each: each.removesuffix(STAND_IN) + "†" for each in table.columns if each.endswith(STAND_IN)}
        table.titles, table.source_data = {**titles, **marked}, source_data
        table.notes += ["† marks a built-in stand-in, which gold-seg draws, and not the benchmark's data."] * bool(
            marked
        )
        if table.better:
            table.notes += _notes(outcomes, titles)
    return filled


def _source_data(outcomes: Sequence[Outcome]) -> dict[Row, str]:
    phrases: dict[Row, dict[str, None]] = {}
    for each in outcomes:
        if each.results:
            phrases.setdefault(each.row, {})[each.results.get("source_data") or "none"] = None
    return {row: " or ".join(own) for row, own in phrases.items() if list(own) != ["none"]}


def _notes(outcomes: Sequence[Outcome], titles: Mapping[str, str]) -> Iterator[str]:
    """What each named setting stands for, and which code measured the cells."""
    methods: dict[tuple[str, str], dict[str, None]] = {}
    for cell in (each.cell for each in outcomes if not each.cell.setting.swept):
        options = {key.removeprefix("method."): value for key, value in cell.setting.options.items() if key != "method"}
        words = ", ".join(f"{key}={value}" for key, value in options.items())
        if words and words != cell.setting.name and options != {"clean": []}:
            methods.setdefault((cell.setting.name, words), {})[titles.get(cell.method, cell.method)] = None
    for (name, words), takers in methods.items():
        yield f"For {', '.join(takers)}, “{name}” is {words}."
    if revisions := dict.fromkeys(each.revision for each in outcomes if each.revision):
        yield f"Measured with gold-seg {' and '.join(revisions)}."


def _figures(stream: str, outcome: Outcome) -> Iterator[tuple[str, str, float | None]]:
    """Table, column and value."""
    task, results = outcome.cell.run.task, outcome.results or {}
    title, (total, parts) = SCORES[task][0], KEYS[task]
    yield title, stream, results.get(total)
    yield "Time per frame (ms)", stream, 1000 * results["seconds_per_frame"] if results else None
    if len(results.get(parts, ())) > 1:
        for domain, score in results[parts].items():
            yield f"{title} by domain: {stream}", domain, score
    for number, score in enumerate(results.get("rounds", ()), 1):
        yield f"{title} by round: {stream}", str(number), score
    for heading, figures in results.get("probe", {}).get("tables", {}).items():
        for column, value in figures.items():
            yield f"{heading}: {stream}", column, value
