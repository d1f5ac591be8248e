import argparse
from pathlib import Path

from gold_seg.cli.run_arguments import (
    DRIVES,
    SEGMENTOR,
    add_input_arguments,
    add_labels_argument,
    add_topic_argument,
    settings_from,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, model=SEGMENTOR, frames=f"source frames: {DRIVES}")
    add_topic_argument(parser)
    add_labels_argument(parser, "whose classes the features are averaged over")
    parser.add_argument("--out", type=Path, default=Path("prototypes.safetensors"), metavar="FILE")


def run(arguments: argparse.Namespace) -> None:
    from gold_seg.calibration.prototypes import write_prototypes
    from gold_seg.runs.inputs import Inputs
    from gold_seg.storage import claimed

    settings = settings_from(arguments, "segmentation", own=("out",), source_drive=True)
    with claimed(arguments.out, settings.input_paths(), "prototypes"):
        inputs = Inputs(settings)
        absent = write_prototypes(arguments.out, inputs.predictor, inputs.stream, settings.batch_size)
    print(f"Wrote {arguments.out}." + (f" These classes never occur: {', '.join(absent)}." if absent else ""))
