"""What became of each cell, and the figures of all seeds side by side."""

import dataclasses
import math
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from gold_seg.studies.plan import Cell
from gold_seg.studies.workers import Failure

#: By task: the score's title, its key in a run's results, and the key of its scores by domain.
SCORES = {"segmentation": ("mIoU (%)", "miou", "mious"), "classification": ("Error (%)", "error", "errors")}
Row = tuple[str, str]


@dataclass
class Outcome:
    """`inputs` is the digest of the cell's model and data, and `folder` is relative to the grid's."""

    cell: Cell
    inputs: str = ""
    folder: str = ""
    results: dict[str, Any] | None = None
    failure: Failure | None = None

    @property
    def row(self) -> Row:
        return self.cell.method, self.cell.setting.name

    def describe(self) -> dict[str, Any]:
        cell = self.cell
        place = {"stream": cell.stream, "method": cell.method, "setting": cell.setting.name, "seed": cell.run.seed}
        return place | {"folder": self.folder or None, "failure": self.failure and dataclasses.asdict(self.failure)}


@dataclass
class Figure:
    """One value for each seed that has one."""

    values: list[float] = field(default_factory=list)
    failed: int = 0

    @property
    def mean(self) -> float | None:
        return statistics.fmean(self.values) if self.values else None

    @property
    def deviation(self) -> float | None:
        """The sample's standard deviation, with n − 1."""
        return statistics.stdev(self.values) if len(self.values) > 1 else None

    def add(self, value: float | None) -> None:
        if value is not None and math.isfinite(value):
            self.values.append(value)


@dataclass
class Table:
    """A row is a method and a setting."""

    title: str
    rows: dict[Row, dict[str, Figure]] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for figures in self.rows.values() for column in figures))


def by_stream(outcomes: Sequence[Outcome]) -> dict[str, list[Outcome]]:
    """Figures of a stand-in never appear under the benchmark's bare name."""
    stand_ins = {each.cell.stream for each in outcomes if each.results and each.results["data"]["kind"] == "built-in"}
    streams: dict[str, list[Outcome]] = {}
    for each in outcomes:
        streams.setdefault(each.cell.stream + " (built-in stand-in)" * (each.cell.stream in stand_ins), []).append(each)
    return streams


def tabulate(outcomes: Sequence[Outcome]) -> list[Table]:
    """The scores come first, then the time, then each stream's details. A table with no figure is left out."""
    tables = {title: Table(title) for title, _, _ in SCORES.values()}
    for stream, group in by_stream(outcomes).items():
        failed = Counter(each.row for each in group if each.failure)
        for outcome in group:
            for title, column, value in _figures(stream, outcome):
                row = tables.setdefault(title, Table(title)).rows.setdefault(outcome.row, {})
                row.setdefault(column, Figure(failed=failed[outcome.row])).add(value)
    return [each for each in tables.values() if any(one.values for row in each.rows.values() for one in row.values())]


def _figures(stream: str, outcome: Outcome) -> Iterator[tuple[str, str, float | None]]:
    """Table, column and value."""
    (title, total, parts), results = SCORES[outcome.cell.run.task], outcome.results or {}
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
