"""The file of measured figures. Each cell names its settings, inputs and versions, which cells mostly share."""

import hashlib
import json
import subprocess
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from gold_seg.errors import UserError
from gold_seg.storage import FORMAT, replacing

FIGURES = Path(__file__).resolve().parents[1] / "figures.json"
SHARED = ("settings", "inputs", "versions")


class Cell(NamedTuple):
    model: str
    row: str
    column: str
    seed: int = 0


class Measurement(NamedTuple):
    """A `note` among the versions marks a figure that was measured in another way, in every table."""

    miou: float
    settings: dict[str, Any]
    inputs: dict[str, Any]
    versions: dict[str, Any]


Figures = dict[Cell, Measurement]


def read_figures(path: Path = FIGURES) -> Figures:
    if not path.exists():
        return {}
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content["format"] != FORMAT:
            raise UserError(f"{path} has format {content['format']}, and this benchmark reads {FORMAT}.")
        figures = {}
        for key, (miou, *names) in content["cells"].items():
            model, row, column, seed = key.split("/")
            shared = (content[kind][name] for kind, name in zip(SHARED, names, strict=True))
            figures[Cell(model, row, column, int(seed))] = Measurement(miou, *shared)
        return figures
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is damaged, or holds no figures: {error!r}") from error


def write_figures(figures: Figures, path: Path = FIGURES) -> None:
    """An entry a line, so that a diff shows what was measured."""
    sections: dict[str, dict[str, Any]] = {"cells": {}, **{kind: {} for kind in SHARED}}
    for cell, (miou, *shared) in sorted(figures.items()):
        names = [hashlib.sha256(json.dumps(each, sort_keys=True).encode()).hexdigest()[:6] for each in shared]
        sections["cells"]["/".join(map(str, cell))] = [miou, *names]
        for kind, name, each in zip(SHARED, names, shared, strict=True):
            sections[kind][name] = each
    blocks = [f'"format": {FORMAT}']
    for kind, entries in sections.items():
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        blocks.append(f'"{kind}": {{\n{lines}\n}}')
    with replacing(path) as partial:
        partial.write_text("{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8")


def record(cell: Cell, measured: Measurement, path: Path = FIGURES) -> None:
    """A figure that is only confirmed keeps the commit that it was measured at."""
    figures = read_figures(path)
    if cell not in figures or figures[cell][:3] != measured[:3]:
        write_figures(figures | {cell: measured._replace(versions={"commit": commit(), **measured.versions})}, path)


@cache
def commit() -> str | None:
    try:
        command = ["git", "-C", FIGURES.parent, "describe", "--always", "--dirty"]
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return None
