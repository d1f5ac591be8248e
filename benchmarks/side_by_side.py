"""Score, time and memory of methods over plain inference, taking turns on every frame in one process.

    python benchmarks/side_by_side.py [CONFIG] [--model ... --input ... as for gold-seg test] \\
        --methods bn gold "gold adapter_rate=0"

Time is the wall clock, so leave the machine alone. Memory is the peak of live tensors, weights included, measured
afterwards over the last frames. Every row has the same precision, memory layout and threads.
"""

import argparse
import copy
import dataclasses
import sys
import tempfile
from collections import deque
from pathlib import Path

import numpy as np
import torch
from mmengine.config import Config

from gold_seg.cli.run_arguments import add_input_arguments, parse_options, settings_from, settle_lists
from gold_seg.errors import UserError
from gold_seg.methods.registry import build_method
from gold_seg.models.loading import load_model
from gold_seg.models.predictors.base import Predictor
from gold_seg.runs.experiment import Experiment
from gold_seg.streams.batches import read_batches
from gold_seg.studies.memory import PeakMemory

PLAIN = "plain inference"
UNTIMED_BATCHES, MEMORY_BATCHES = 2, 8


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_input_arguments(parser, model="an mmseg config, or a classifier", frames="frames or images")
    parser.add_argument("--labels", dest="data.labels", metavar="FOLDER")
    parser.add_argument("--task", choices=["segmentation", "classification"])
    parser.add_argument("--methods", nargs="+", default=["bn", "gold"], metavar='"NAME K=V ..."')
    parser.add_argument("--size", type=int, nargs=2, metavar=("W", "H"), help="resize frames for the model")
    parser.add_argument("--random-weights", action="store_true", help="for timing a model without its checkpoint")
    parser.add_argument("--memory-batches", type=int, default=MEMORY_BATCHES, metavar="N")
    parser.set_defaults(command="test")
    settle_lists(arguments := parser.parse_args())
    return arguments


def open_experiment(arguments: argparse.Namespace, scratch: Path) -> Experiment:
    settings = settings_from(
        arguments, arguments.task, own=("task", "methods", "size", "random_weights", "memory_batches")
    )
    if arguments.size:
        resize = dict(type="Resize", scale=tuple(arguments.size), keep_ratio=False)
        settings.model["test_pipeline"] = [dict(type="LoadImageFromFile"), resize, dict(type="PackSegInputs")]
    if arguments.random_weights:
        torch.manual_seed(0)
        torch.save(load_model(Config(settings.model)).state_dict(), scratch / "random.pth")
        settings = dataclasses.replace(settings, checkpoint=str(scratch / "random.pth"))
    return Experiment(settings)


def with_method(experiment: Experiment, line: str) -> Predictor:
    predictor, (name, *options) = copy.deepcopy(experiment.predictor), line.split()
    predictor.use(build_method(name, predictor.network, experiment.source, **parse_options(options)))
    return predictor


def measure(experiment: Experiment, lines: list[str], memory_batches: int) -> None:
    predictors = {PLAIN: experiment.predictor} | {line: with_method(experiment, line) for line in lines}
    metrics = {line: experiment.inputs.new_metric() for line in predictors}
    seconds: dict[str, list[float]] = {line: [] for line in predictors}
    order, last = deque(predictors), deque(maxlen=memory_batches)
    for batch in read_batches(experiment.stream, experiment.settings.batch_size):
        if not batch.samples:
            continue
        frames = [sample.image for sample in batch.samples]
        last.append(frames)
        # Nobody always comes first, or always after the same neighbour.
        order.rotate()
        for line in order:
            prediction = predictors[line](frames)
            seconds[line].append(prediction.seconds)
            metrics[line].process(batch.samples, prediction.ids)

    peaks = {}
    for line, predictor in predictors.items():
        with PeakMemory(predictor) as memory:
            for frames in last:
                predictor(frames)
        peaks[line] = memory.peak
    plain = np.array(seconds[PLAIN][UNTIMED_BATCHES:])
    print(f"Plain: {1000 * plain.mean():.0f} ms a batch, {peaks[PLAIN] >> 20} MiB, {torch.get_num_threads()} threads.")
    print(f"\n| method | {metrics[PLAIN].key} | mean time | median | 95th percentile | peak memory |\n|{'---|' * 6}")
    for line in predictors:
        times, score = np.array(seconds[line][UNTIMED_BATCHES:]), metrics[line].evaluate().get(metrics[line].key)
        # Each frame's time counts against the usual plain frame, so that a hiccup of the plain model flatters nobody.
        ratios = [
            times.mean() / plain.mean(),
            *np.percentile(times / np.median(plain), [50, 95]),
            peaks[line] / peaks[PLAIN],
        ]
        print(
            f"| {line} | {'' if score is None else f'{score:.2f}'} | {' | '.join(f'{each:.2f}' for each in ratios)} |"
        )


if __name__ == "__main__":
    given = parse_arguments()
    try:
        with tempfile.TemporaryDirectory() as folder:
            measure(open_experiment(given, Path(folder)), given.methods, given.memory_batches)
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
