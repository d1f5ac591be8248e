import argparse
from pathlib import Path

from gold_seg.cli.run_arguments import SEGMENTOR, add_input_arguments, settings_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(
        parser,
        model=SEGMENTOR,
        frames="a folder or video of source frames",
    )
    parser.add_argument("--labels", dest="data.labels", metavar="FOLDER", help="the input's labels")
    parser.add_argument("--out", type=Path, default=Path("prototypes.safetensors"), metavar="FILE")


def run(arguments: argparse.Namespace) -> None:
    from gold_seg.jobs.source_prototypes import write_prototypes
    from gold_seg.runs.experiment import Experiment

    settings = settings_from(arguments, "segmentation", own=("out",), source_drive=True)
    experiment = Experiment(settings)
    if experiment.stream.notice:
        print(experiment.stream.notice)
    absent = write_prototypes(arguments.out, experiment.predictor, experiment.stream, settings.batch_size)
    print(f"Wrote {arguments.out}." + (f" These classes never occur: {', '.join(absent)}." if absent else ""))
