"""Puts runs beside one another: their names, their source baselines, and what makes a comparison unfair."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import PurePath
from typing import Any

from gold_seg.errors import UserError
from gold_seg.viz.run_records import Run, Score

COLOURS = ("#d99a0b", "#3b82f6", "#10a37f", "#d6509b", "#8b5cf6", "#e5622e", "#14a3b8", "#7c9a1c")
GREYS = ("#858d9c", "#a58d78", "#6f949b")


@dataclass(eq=False)
class Entry:
    """A row of the table and a line of the charts: a run, or the source model that ran beside it."""

    run: Run
    beside: bool = False
    label: str = ""
    colour: str = ""
    baseline: "Entry | None" = None

    @property
    def method(self) -> str:
        return "source" if self.beside else self.run.method

    @property
    def plain(self) -> bool:
        return self.method == "source"

    @property
    def score(self) -> Score:
        return self.run.source if self.beside and self.run.source else self.run.score

    def key(self, figure: str) -> str:
        """This entry's key for `figure` in its run's timeline."""
        return f"source_{figure}" if self.beside else figure

    def gain(self, by: str = "", part: str = "") -> float | None:
        """Points above the source model, in the whole score or in a part of it."""
        if self.baseline is None:
            return None
        ours, theirs = (s.parts[by].get(part) if by else s.total for s in (self.score, self.baseline.score))
        return None if ours is None or theirs is None else ours - theirs

    @property
    def cost(self) -> float | None:
        """The time in units of the source model's, where the two were timed in one run."""
        return None if self.beside else self.run.cost


def compare(runs: Sequence[Run]) -> list[Entry]:
    """The source models first, one for each pair of data and model, then the other runs in their order."""
    for run in runs:
        if run.task != runs[0].task:
            raise UserError(
                f"{runs[0].folder} is a {runs[0].task} run and {run.folder} a {run.task} run. Report them apart."
            )
    plain = [Entry(run) for run in runs if run.method == "source"]
    adapted = [Entry(run) for run in runs if run.method != "source"]

    def baseline(run: Run) -> Entry | None:
        return next((each for each in plain if _is_source_of(each, run)), None)

    for entry in adapted:
        if entry.run.source and not baseline(entry.run):
            plain.append(Entry(entry.run, beside=True))
    for entry in adapted:
        entry.baseline = baseline(entry.run)
    for group, colours in (plain, GREYS), (adapted, COLOURS):
        for entry, colour in zip(group, cycle(colours)):
            entry.colour = colour
    _name([*plain, *adapted])
    return [*plain, *adapted]


def cautions(entries: Sequence[Entry]) -> list[str]:
    """What a reader must know before trusting the table."""
    first, *others = own = [entry for entry in entries if not entry.beside]
    by_difference: dict[str, list[str]] = {}
    for entry in others:
        by_difference.setdefault("; ".join(_differences(first.run, entry.run)), []).append(entry.label)
    notes = [
        f"{', '.join(labels)} ran on different data than {first.label}, so their figures do not compare: {difference}."
        for difference, labels in by_difference.items()
        if difference
    ]
    for entry in others:
        if _weights(entry.run) != _weights(first.run):
            notes.append(f"{entry.label} and {first.label} started from different source models. See Settings.")
    misfed = dict.fromkeys(filter(None, (entry.run.model.get("misfed") for entry in own)))
    notes += [f"Don't read these figures as a gain. {each}" for each in misfed]
    for entry in own:
        if skipped := entry.run.skipped_frames:
            notes.append(f"{entry.label} skipped {skipped:,} unreadable frame{'s' * (skipped > 1)}. See Events.")
    return notes


def data_name(data: dict[str, Any]) -> str:
    if isinstance(data.get("input"), list):
        return f"{len(data['drives'])} drives"
    # A folder's own name is often just "images".
    path = PurePath(str(data.get("input") or data.get("path", ""))).parts[-2 if data["kind"] == "folder" else -1 :]
    name = data.get("sequence") or "/".join(part for part in path if part not in ("/", ".."))
    if data["kind"] == "built-in":
        return f"built-in {name or 'data'}"
    return str(name if name and data["kind"] != "camera" else data["kind"])


def _is_source_of(plain: Entry, run: Run) -> bool:
    """Where a run scored the source model itself, another score never stands in for that one."""
    ours, theirs = run.source.total if run.source else None, plain.score.total
    agrees = ours is None or (theirs is not None and abs(ours - theirs) < 0.01)
    return agrees and not _differences(plain.run, run) and _weights(plain.run) == _weights(run)


def _weights(run: Run) -> Any:
    return run.model.get("weights_sha256", run.model)


def _differences(first: Run, second: Run) -> list[str]:
    ours, theirs = ({**run.data, "frames run": run.frames} for run in (second, first))
    # The same files may have been named by another path.
    if ours.pop("fingerprint", 0) == theirs.pop("fingerprint", 1) and first.frames == second.frames:
        return []
    return [
        f"{key} is {ours.get(key, 'absent')!s:.120} against {theirs.get(key, 'absent')!s:.120}"
        for key in ours | theirs
        if ours.get(key) != theirs.get(key)
    ]


def _name(entries: Sequence[Entry]) -> None:
    """The method, with as much of the folder as it takes to tell two of the same apart."""
    for entry in entries:
        entry.label = entry.method
    for depth in range(1, max(len(entry.run.folder.resolve().parts) for entry in entries) + 1):
        uses = Counter(entry.label for entry in entries)
        for entry in entries:
            if uses[entry.label] > 1:
                entry.label = f"{entry.method} ({'/'.join(entry.run.folder.resolve().parts[-depth:])})"
