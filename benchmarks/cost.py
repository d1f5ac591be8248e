"""What `gold` costs over plain inference on the panel's models, taking turns on every frame in one process.

    python benchmarks/cost.py --clones CLONES [--device cuda] [--amp] [--compile] [--calibrated]
    python benchmarks/cost.py --clones CLONES --onnx [--calibrated]

Time is the wall clock, so leave the machine alone. Memory is the peak of live tensors, weights included. With --onnx,
the adapting graph is scored and timed against the frozen one, in a process without PyTorch.
"""

import argparse
import subprocess
import sys
import time
from collections import deque
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from panel import add_panel_arguments, method_arguments, open_row
from panel_parts.rows import Panel, Row

from gold_seg import cli
from gold_seg.errors import UserError
from gold_seg.models.devices import mixed_precision
from gold_seg.predictors.base import Frame, Predictor
from gold_seg.streams.base import Sample
from gold_seg.studies.memory import PeakMemory

UNTIMED, MEMORY_FRAMES = 3, 3
COLUMNS = "plain, ms", "mean", "95th percentile", "to the prediction", "memory", "gradient-free", "clean frames"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_panel_arguments(parser)
    add = parser.add_argument
    add("--frames", type=int, default=20, metavar="N", help="timed frames of each kind")
    add("--device", default="auto")
    for flag in ("--amp", "--compile", "--calibrated", "--onnx"):
        add(flag, action="store_true")
    return parser.parse_args()


def started(
    panel: Panel, model: str, row: Row, line: str, options: argparse.Namespace
) -> tuple[Predictor, list[Frame]]:
    """A predictor with its method, and the row's last frames, where the weather is at its worst."""
    more = ["--device", options.device, *["--amp"] * options.amp, *["--compile"] * options.compile]
    experiment = open_row(
        panel, model, row, line + " calibrated" * (options.calibrated and line != "source"), more=more
    )
    if line != "source" or options.compile:
        experiment.start(beside_source=False)[0].deferring = True
    count = options.frames + UNTIMED
    samples = experiment.stream.read(max(0, (experiment.stream.length or 0) - count))
    frames = experiment.predictor.frames_of([each for each in samples if isinstance(each, Sample)])
    return experiment.predictor, list(islice(frames * count, count))


def seconds(predictor: Predictor, frame: Frame) -> tuple[float, float]:
    """To the prediction, and to the end of the update."""
    first, device, start = predictor([frame]).seconds, predictor.network.device, time.perf_counter()
    if predictor.method:
        with mixed_precision(device, predictor.amp):
            predictor.method.update()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return first, first + time.perf_counter() - start


def in_turns(predictors: list[Predictor], frames: list[Frame]) -> np.ndarray:
    """(predictors, frames, 2). Nobody always comes first."""
    times, order = np.zeros((len(predictors), len(frames), 2)), deque(enumerate(predictors))
    for position, frame in enumerate(frames):
        order.rotate()
        for index, predictor in order:
            times[index, position] = seconds(predictor, frame)
    return times[:, UNTIMED:]


def peak_memory(predictor: Predictor, frames: list[Frame]) -> int:
    with PeakMemory(predictor) as memory:
        for frame in frames[:MEMORY_FRAMES]:
            seconds(predictor, frame)
    return memory.peak


def in_pytorch(panel: Panel, model: str, options: argparse.Namespace) -> str:
    # Video costs the most, because only a steady stream takes steps.
    shifted = next(row for row in panel.rows(model) if row.name in ("clear2fog", "dusk"))
    clean_row = next(row for row in panel.rows(model) if row.weather == "clean")
    (plain, frames), (gold, _), (free, _) = (
        started(panel, model, shifted, line, options) for line in ("source", "gold", "gold budget=1")
    )
    own, adapted, gradient_free = in_turns([plain, gold, free], frames)
    # Counting memory would take a compiled graph apart.
    memory = np.nan if options.compile else peak_memory(gold, frames) / peak_memory(plain, frames)
    gold, frames = started(panel, model, clean_row, "gold", options)
    own_clean, clean = in_turns([plain, gold], frames)
    usual = own[:, 1].mean()
    ratios = adapted[:, 1].mean() / usual, np.percentile(adapted[:, 1], 95) / np.median(own[:, 1])
    ratios += adapted[:, 0].mean() / usual, memory, gradient_free[:, 1].mean() / usual
    ratios += (clean[:, 1].mean() / own_clean[:, 1].mean(),)
    return f"| {model} | {1000 * usual:.0f} | {' | '.join(f'{each:.2f}' for each in ratios)} |"


def in_runtimes(panel: Panel, model: str, options: argparse.Namespace) -> str:
    rows = [row for row in panel.rows(model) if row.weather != "clean"]
    height, width = started(panel, model, rows[0], "source", options)[1][0].shape[:2]
    calibration = method_arguments(panel, model, "gold calibrated")[-2:] if options.calibrated else []
    graphs = [str(panel.folder / f"{model}_{kind}.onnx") for kind in ("frozen", "adapting")]
    for graph, more in zip(graphs, ([], ["--adapting", *calibration]), strict=True):
        if cli.main(
            ["export", *panel.model_arguments(model), *more, "--size", str(height), str(width), "--out", graph]
        ):
            raise UserError(f"The model {model} could not be exported.")
    folders = [panel.linked(f"{model}_{row.name}", row.frames) for row in rows]
    script = Path(__file__).with_name("panel_parts") / "runtimes.py"
    return subprocess.check_output([sys.executable, script, str(options.frames), *graphs, *folders], text=True)


def main(options: argparse.Namespace) -> None:
    panel = Panel(options.work_dir, options.clones)
    if not options.onnx:
        print(f"| model | {' | '.join(COLUMNS)} |\n|{'---|' * (1 + len(COLUMNS))}")
    for model in options.models:
        print((in_runtimes if options.onnx else in_pytorch)(panel, model, options), flush=True)


if __name__ == "__main__":
    try:
        main(parse_arguments())
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
