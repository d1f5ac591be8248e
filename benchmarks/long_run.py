"""The three CamVid drives for many rounds without a reset, then clean frames again.

python benchmarks/long_run.py [ROUNDS]
"""

import resource
import sys
from itertools import islice
from pathlib import Path

from gold_seg.config import read_run_config, resolve
from gold_seg.runs.experiment import Experiment

CLEAN_FRAMES, RECOVERY_FRAMES = 40, 10
MEMORY_AT = (160, 1600)


def main(rounds: int) -> None:
    experiment = Experiment(resolve(read_run_config(Path(__file__).with_name("camvid.py")), {"data.rounds": rounds}))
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
        for index, sample in enumerate(islice(experiment.stream.read(), CLEAN_FRAMES)):
            prediction = predictor([sample.image])
            if index >= RECOVERY_FRAMES:
                clean.process([sample], prediction.ids)
        print(f"{name} on clean frames {RECOVERY_FRAMES + 1} to {CLEAN_FRAMES}: {clean.running():.2f} mIoU")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
