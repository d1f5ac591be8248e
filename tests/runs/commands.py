"""Running commands in this process, and reading what they leave."""

import json

import numpy as np
from PIL import Image

from gold_seg.cli import main
from gold_seg.runs.loop import Run


class Command:
    """`gold-seg test` or `cls` on small data, in this process."""

    def __init__(self, *words):
        self.words = list(words)

    def line(self, out, *more):
        return [str(word) for word in (*self.words, "--work-dir", out, *more)]

    def status(self, out, *more):
        return main(self.line(out, *more))

    def __call__(self, out, *more):
        assert self.status(out, *more) == 0
        return results_of(out)


def results_of(out):
    return json.loads((out / "results.json").read_text())


def predictions_of(out):
    return {path.stem: np.array(Image.open(path)).tobytes() for path in (out / "predictions").rglob("*.png")}


def at_position(monkeypatch, position, action):
    step = Run.step

    def step_then_act(self, batch):
        step(self, batch)
        if batch.start < position <= batch.end:
            action()

    monkeypatch.setattr(Run, "step", step_then_act)
