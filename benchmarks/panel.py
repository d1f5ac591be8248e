"""Score methods on five models, in real and computed weather and on clean frames, and print one table.

    python benchmarks/panel.py --clones CLONES --methods source gold "gold calibrated" "tent lr=1e-4" [--quick]

A method is a name or a run's config, then settings. The word `calibrated` calibrates each model first, and takes
options as in `calibrated:rank=4`. CLONES holds, as OWNER+NAME, clones of sacmehta/ESPNet and of the repositories in
../shared/data/real/frames.tsv. Scores are kept in --work-dir, and only those missing are measured.
"""

import argparse
import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import mean

from panel_parts.rows import MODELS, Panel, Row

from gold_seg import cli
from gold_seg.cli import test
from gold_seg.cli.run_arguments import settings_from
from gold_seg.config import read_run_config
from gold_seg.errors import UserError
from gold_seg.runs.experiment import Experiment
from gold_seg.storage import write_json
from gold_seg.streams.batches import read_batches

QUICK_EVERY = 4


def add_panel_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--models", nargs="+", default=MODELS, choices=MODELS)
    parser.add_argument("--clones", type=Path, default=Path("work_dirs/clones"), metavar="FOLDER")
    parser.add_argument("--work-dir", type=Path, default=Path("work_dirs/panel"), metavar="FOLDER")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--methods", nargs="+", default=["source", "gold"], metavar='"NAME K=V ..."')
    add("--quick", action="store_true", help=f"one frame in {QUICK_EVERY}, in about two minutes a method")
    add("--again", action="store_true", help="measure anew, as after a change of the code")
    add_panel_arguments(parser)
    return parser.parse_args()


def file_name(text: str) -> str:
    return re.sub(r"[^\w.=-]+", "_", text)


def method_arguments(panel: Panel, model: str, line: str) -> list[str]:
    """The arguments of `gold-seg test` for a line of --methods."""
    name, *words = line.split()
    settings = dict(read_run_config(name)["method"]) if name.endswith(".py") else {"name": name}
    options = [f"{key}={value}" for key, value in settings.items()] + [
        word for word in words if "=" in word.split(":")[0]
    ]
    arguments = ["--cfg-options", *(f"method.{option}" for option in options)]
    for word in (word for word in words if word.startswith("calibrated")):
        file = panel.folder / "calibrations" / f"{model}_{file_name(word)}.safetensors"
        frames = panel.linked(f"{model}_calibration", panel.calibration_frames(model)) / "images"
        command = ["calibrate", *panel.model_arguments(model), "--input", str(frames), "--out", str(file)]
        if not file.exists() and cli.main([*command, *(f"--{option}" for option in word.split(":")[1:])]):
            raise UserError(f"The model {model} could not be calibrated.")
        arguments += ["--calibration", str(file)]
    return arguments


def open_row(panel: Panel, model: str, row: Row, line: str, every: int = 1, more: Sequence[str] = ()) -> Experiment:
    frames, parser = panel.linked(f"{model}_{row.name}", row.frames, every), argparse.ArgumentParser()
    test.add_arguments(parser)
    data = ["--input", str(frames / "images"), "--labels", str(frames / "labels")]
    words = [*panel.model_arguments(model), *data, *more, *method_arguments(panel, model, line)]
    return Experiment(settings_from(parser.parse_args(words), "segmentation"))


def score(panel: Panel, model: str, row: Row, line: str, every: int, again: bool) -> float:
    """mIoU, from the source model anew."""
    file = panel.folder / "results" / file_name(line) / f"{model}_{row.name}_{every}.json"
    if again or not file.exists():
        experiment = open_row(panel, model, row, line, every)
        metric, predictor = experiment.new_metric(), experiment.predictor
        experiment.start(beside_source=False)
        for batch in read_batches(experiment.stream, 1):
            metric.process(batch.samples, predictor(predictor.frames_of(batch.samples)).ids)
        write_json(file, metric.evaluate())
    return json.loads(file.read_text())["miou"]


def main(arguments: argparse.Namespace) -> None:
    panel, lines = Panel(arguments.work_dir, arguments.clones), arguments.methods
    every = QUICK_EVERY if arguments.quick else 1
    by_weather: dict[str, list[list[float]]] = {}
    print(f"| model | frames | weather | {' | '.join(lines)} |\n|{'---|' * (3 + len(lines))}")
    for model in arguments.models:
        for row in panel.rows(model):
            scores = [score(panel, model, row, line, every, arguments.again) for line in lines]
            by_weather.setdefault(row.weather, []).append(scores)
            print(f"| {model} | {row.name} | {row.weather} | {' | '.join(f'{x:.1f}' for x in scores)} |", flush=True)
    for weather, rows in by_weather.items():
        means = " | ".join(f"{mean(column):.2f}" for column in zip(*rows, strict=True))
        print(f"| mean | {len(rows)} rows | {weather} | {means} |")


if __name__ == "__main__":
    try:
        main(parse_arguments())
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
