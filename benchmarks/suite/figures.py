"""The file of published tables. It is a record and no cache: nothing is skipped because it is in there."""

import json
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from gold_seg.errors import UserError
from gold_seg.storage import replacing
from gold_seg.studies.code import revision
from gold_seg.viz.tables import pipe_table
from suite.files import lock

ROOT = Path(__file__).resolve().parents[2]
FIGURES, FORMAT = ROOT / "benchmarks/figures.json", 3


class Sheet(NamedTuple):
    """A table in Markdown cells, headings first. The first `names` columns hold no figures."""

    rows: list[list[str]]
    names: int
    note: str


def sheet(
    headings: Sequence[str], rows: Iterable[Sequence[object]], device: str, names: int = 1, note: str = ""
) -> Sheet:
    cells = [list(map(str, row)) for row in (headings, *rows)]
    return Sheet(cells, names, f"{note} Measured with gold-seg {revision()}, on {machine(device)}.".strip())


def as_markdown(table: Sheet) -> str:
    return pipe_table(*table)


def read_figures(path: Path = FIGURES) -> dict[str, Sheet]:
    if not path.exists():
        return {}
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content["format"] != FORMAT:
            raise UserError(f"{path} has format {content['format']}, and this benchmark writes {FORMAT}. Use another.")
        return {name: Sheet(**each) for name, each in content["tables"].items()}
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is damaged, or holds no figures: {error!r}") from error


def record(name: str, table: Sheet, path: Path = FIGURES) -> None:
    """Other commands may be measuring other tables. Each has a line, so that a diff shows which were measured."""
    with lock(path):
        tables = sorted((read_figures(path) | {name: table}).items())
        lines = (f"{json.dumps(key)}: {json.dumps(each._asdict(), ensure_ascii=False)}" for key, each in tables)
        with replacing(path) as partial:
            partial.write_text(f'{{"format": {FORMAT}, "tables": {{\n' + ",\n".join(lines) + "\n}}\n", encoding="utf-8")


def machine(device: str) -> str:
    about = Path("/proc/cpuinfo")
    named = about.exists() and re.search(r"model name\s*: (.*)", about.read_text())
    return f"{named[1] if named else platform.machine()} ({device}, PyTorch {version('torch').partition('+')[0]})"
