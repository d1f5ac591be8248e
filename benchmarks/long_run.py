"""A model's shifted rows for many rounds without a reset, then its clean frames.

python benchmarks/long_run.py --models unet --rounds 3
"""

import argparse
import resource

from suite.plan import MODELS
from suite.work import Work, add_work_arguments

from gold_seg.config import resolve
from gold_seg.errors import Interrupted, UserError
from gold_seg.runs.experiment import Experiment

RECOVERY_FRAMES = 10
MEMORY_AT = (160, 1600)


def experiment_on(work: Work, model: str, clean: bool) -> Experiment:
    rows = [row for row in MODELS[model].rows if (row.shift == "clean") == clean]
    parts = {}
    for row in rows[:1] if clean else rows:
        frames = work.linked(model, f"{row.name}/0", work.frames(row))
        parts[row.name] = {"input": f"{frames}/images", "labels": f"{frames}/labels"}
    data = {"parts": parts, "rounds": 1 if clean else work.options.rounds}
    return Experiment(resolve({"data": data, "device": work.options.device}, work.model(model)))


def main(work: Work, model: str) -> None:
    experiment, rounds = experiment_on(work, model, clean=False), work.options.rounds
    method, plain = experiment.start(beside_source=True)
    metric, length = experiment.new_metric(), experiment.stream.length
    for count, sample in enumerate(experiment.stream.read(), 1):
        metric.process([sample], experiment.predictor([sample.image]).ids)
        for event in method.events:
            print(f"{sample.name}: {event}")
        if count in (*MEMORY_AT, length):
            print(f"peak memory after {count} frames: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MiB")
        if count % (length // rounds) == 0:
            print(f"round {sample.round}: {metric.scores_by(0)[sample.round]:.2f} mIoU", flush=True)

    for name, predictor in (("gold", experiment.predictor), ("source", plain)):
        clean = experiment.new_metric()
        for index, sample in enumerate(experiment_on(work, model, clean=True).stream.read()):
            prediction = predictor([sample.image])
            if index >= RECOVERY_FRAMES:
                clean.process([sample], prediction.ids)
        print(f"{name} after {RECOVERY_FRAMES} clean frames: {clean.running() or float('nan'):.2f} mIoU")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=10, metavar="N")
    add_work_arguments(parser)
    parser.set_defaults(models=["unet"])
    options = parser.parse_args()
    try:
        for name in options.models:
            main(Work(options), name)
    except (UserError, Interrupted) as error:
        parser.exit(2, f"{error}\n")
