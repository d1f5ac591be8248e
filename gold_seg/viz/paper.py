"""The paper's table and picture for any runs. The table has a row for each method and setting."""

from collections.abc import Sequence
from typing import Any

from gold_seg.viz.comparison import Entry, data_name
from gold_seg.viz.montage import Columns
from gold_seg.viz.run_records import Run
from gold_seg.viz.tables import Figure, Row, Table

#: By task: the score's title, and 1 if more of it is better.
SCORES = {"segmentation": ("mIoU (%)", 1), "classification": ("Error (%)", -1)}
#: The settings in which protocols differ. They are named wherever they are set.
PROTOCOL = ("optimizer", "lr", "crops", "forget")


def arranged(entries: Sequence[Entry]) -> tuple[Table, Columns]:
    """Runs that differ only in their seed share a figure."""
    title, better = SCORES[entries[0].run.task]
    table, streams = Table(title, better=better), _streams(entries)
    columns: dict[Row, dict[str, tuple[Run, str]]] = {}
    for entry in entries:
        row, stream = (entry.method, _setting(entry, entries)), streams[_data(entry.run)]
        figures = table.rows.setdefault(row, {each: Figure() for each in streams.values()})
        figures[stream].add(entry.score.total)
        columns.setdefault(row, {}).setdefault(stream, (entry.run, "source" if entry.beside else "adapted"))
        if not entry.beside and entry.run.source_data:
            table.source_data[row] = entry.run.source_data
    if any(entry.run.data["kind"] == "built-in" for entry in entries):
        table.notes.append("Built-in data is drawn by gold-seg, and is not a benchmark's.")
    return table, columns


def _data(run: Run) -> tuple[str, int]:
    return str(run.data.get("fingerprint", run.data)), run.frames


def _streams(entries: Sequence[Entry]) -> dict[tuple[str, int], str]:
    """Other data under the same name gets a number."""
    names: dict[tuple[str, int], str] = {}
    for entry in entries:
        name = data_name(entry.run.data)
        names.setdefault(_data(entry.run), f"{name} ({len(names) + 1})" if name in names.values() else name)
    return names


def _setting(entry: Entry, entries: Sequence[Entry]) -> str:
    """The protocol, and whatever tells it from the method's other runs."""

    def values(each: Entry) -> dict[str, Any]:
        own = {} if each.beside else each.run.setup.get("settings", {}).get("method", {})
        return own | {"source data": not each.beside and bool(each.run.source_data)}

    own, others = values(entry), [values(each) for each in entries if each.method == entry.method]
    words = [
        f"{key}={value}"
        for key, value in own.items()
        if (key in PROTOCOL and value) or any(each.get(key, value) != value for each in others)
    ]
    if len({each.run.model.get("weights_sha256") for each in entries if _data(each.run) == _data(entry.run)}) > 1:
        words.append(f"weights={entry.run.model.get('weights_sha256')!s:.8}")
    return ", ".join(words)
