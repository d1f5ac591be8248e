import argparse
from pathlib import Path

from gold_seg.cli.run_arguments import add_input_arguments, settings_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(
        parser,
        model="an mmseg config, FILE.py:FUNCTION or hf:NAME_OR_FOLDER",
        frames="a folder or video of source frames",
    )
    parser.add_argument("--labels", dest="data.labels", metavar="FOLDER", help="the input's labels")
    parser.add_argument("--out", type=Path, default=Path("prototypes.safetensors"), metavar="FILE")


def run(arguments: argparse.Namespace) -> None:
    from gold_seg.runs.experiment import Experiment
    from gold_seg.runs.source_prototypes import write_prototypes

    settings = settings_from(arguments, "segmentation", own=("out",))
    if sequence := settings.data.get("sequence"):
        # A CarlaTTA config names a test drive, whose labels must not reach a method.
        settings.data["sequence"] = "highway-source" if sequence.startswith("highway") else "source"
    settings.prototypes = None
    experiment = Experiment(settings)
    if experiment.stream.notice:
        print(experiment.stream.notice)
    absent = write_prototypes(arguments.out, experiment.predictor, experiment.stream, settings.batch_size)
    print(f"Wrote {arguments.out}." + (f" These classes never occur: {', '.join(absent)}." if absent else ""))
