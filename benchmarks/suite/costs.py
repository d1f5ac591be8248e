"""What `gold` and `compare` cost beside plain inference, taking turns on every frame."""

import dataclasses
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

from gold_seg.comparison.comparing import Options, compare
from gold_seg.comparison.contenders import Contender
from gold_seg.models.predictors.base import Predictor
from gold_seg.streams.base import Sample
from gold_seg.streams.drives.opening import DriveSettings, open_drive
from gold_seg.studies.memory import PeakMemory
from suite import runtimes
from suite.plan import CASES, COLUMNS, Column
from suite.work import Work, gold_seg, rgb

#: A stream's first frames also survey and probe the model.
UNTIMED, MEMORY_FRAMES = 3, 2


@contextmanager
def one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@one_thread()
def of_gold(work: Work, case: str, column: Column) -> dict[str, float]:
    """Memory is the peak of live tensors, weights included."""
    row = CASES[case].rows[CASES[case].timed]
    frames = [rgb(frame.image) for frame in work.sets.frames(row.part)]
    both = [work.predictor(case, each, row) for each in (COLUMNS["source"], column)]
    times = np.zeros((len(frames), 2))
    for position, frame in enumerate(frames):
        for index in np.roll([0, 1], position):
            times[position, index] = both[index]([frame]).seconds
    pairs = {"mean": times[UNTIMED:].mean(0), "slow": np.percentile(times[UNTIMED:], 95, 0)}
    pairs["memory"] = np.array([_peak(each, frames[-MEMORY_FRAMES:]) for each in both])
    figures = {name: adapted / plain for name, (plain, adapted) in pairs.items()} | {"ms": 1000 * pairs["mean"][0]}
    adapting = ["--adapting", *(["--calibration", work.calibration(case)] if column.calibrated else [])]
    graphs = (_graph(work, case, *each, frames[0]) for each in (("frozen", []), ("adapting", adapting)))
    return figures | runtimes.ratios(*graphs, frames[:33])


@one_thread()
def of_compare(work: Work, case: str) -> float:
    """Its time beyond both models' passes, over theirs. That covers reading, 300 points and both pages."""
    row, passes = CASES[case].rows[CASES[case].timed], []

    def timed(line: str) -> Contender:
        def predict(sample: Sample) -> np.ndarray:
            began = time.perf_counter()
            ids = contender.predict(sample)
            passes.append(time.perf_counter() - began)
            return ids

        contender = Contender.of(predictors[line], line)
        return dataclasses.replace(contender, predict=predict)

    predictors = {line: work.predictor(case, COLUMNS[line], row) for line in ("source", "finetuned")}
    named = predictors["source"].classes, predictors["source"].palette or []
    folders = (str(work.inputs(case, "timed", [row.part], kind)) for kind in ("image", "label"))
    drives, both = open_drive(DriveSettings(*folders), *named).drives(), list(map(timed, predictors))
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        compare(*both, drives, *named, Path(folder), options=Options(points=300))
        return (time.perf_counter() - began) / sum(passes) - 1


def _peak(predictor: Predictor, frames: Sequence[np.ndarray]) -> int:
    with PeakMemory(predictor) as memory:
        for frame in frames:
            predictor([frame])
    return memory.peak


def _graph(work: Work, case: str, name: str, flags: Sequence[object], frame: np.ndarray) -> Path:
    file = work.folder / case / f"{name}.onnx"
    file.unlink(missing_ok=True)
    gold_seg(work.command("export", case, *flags, "--size", *frame.shape[:2], "--out", file), file)
    return file
