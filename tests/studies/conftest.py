import csv
import json
from pathlib import Path

import numpy as np
import pytest

from gold_seg.cli import main
from gold_seg.streams.builtin.signs import BuiltInImages


@pytest.fixture(scope="session")
def signs(tmp_path_factory):
    """16 images each of two domains."""
    images = BuiltInImages("corrupted", per_domain=16)
    samples = [images[index] for index in range(32)]
    file = tmp_path_factory.mktemp("signs") / "signs.npz"
    columns = {"images": "image", "labels": "label", "domains": "domain"}
    np.savez(file, **{key: np.array([getattr(each, name) for each in samples]) for key, name in columns.items()})
    return file


class Grid:
    """`gold-seg grid` on a config that the test writes."""

    def __init__(self, signs):
        self.stream = {"task": "classification", "model": "built-in", "data.input": str(signs), "batch_size": 8}

    def __call__(self, *words, config=None, out="out", **keys):
        keys = {"streams": {"signs": self.stream}, "methods": ["source", "tent"], **keys}
        Path("grid.py").write_text("".join(f"{key} = {value!r}\n" for key, value in keys.items()), encoding="utf-8")
        return main(["grid", config or "grid.py", "--work-dir", out, *map(str, words)])

    def figures(self, title, out="out"):
        with Path(out, "tables.csv").open(encoding="utf-8-sig", newline="") as file:
            rows = [row for row in csv.DictReader(file) if row["table"].startswith(title)]
        return {(row["method"], row["setting"], row["column"]): row for row in rows}

    def cells(self, out="out"):
        return json.loads(Path(out, "grid.json").read_text())["cells"]

    def confidences(self, out="out"):
        """Of every step of every cell. They differ where scores on so few images may not."""
        logs = [Path(out, cell["folder"], "frames.jsonl").read_text().splitlines() for cell in self.cells(out)]
        return [step["confidence"] for log in logs for step in map(json.loads, log) if "confidence" in step]


@pytest.fixture
def grid(signs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Grid(signs)


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes longer than these tests' cells."""
    monkeypatch.setattr("gold_seg.studies.grid.write_plots", lambda *_: [])
