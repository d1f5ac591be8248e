import argparse
from pathlib import Path

from gold_seg.cli.run_arguments import DRIVES, SEGMENTOR, add_input_arguments, add_topic_argument, settings_from
from gold_seg.errors import UserError

OPTIONS = ("steps", "seed", "shifted")
BACKBONE = "facebook/dinov2-with-registers-small"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, model=SEGMENTOR, frames=f"frames on which the model works: {DRIVES}")
    add = parser.add_argument
    add_topic_argument(parser)
    add("--out", type=Path, default=Path("calibration.safetensors"), metavar="FILE")
    mentor = f"also fit a mentor, for compare, on a DINOv2 from the Hub or a folder (default: {BACKBONE})"
    add("--mentor", nargs="?", const=BACKBONE, metavar="NAME_OR_FOLDER", help=mentor)
    shifted = "whether the frames are from another camera or place than the model learnt (default: find out)"
    add("--shifted", action=argparse.BooleanOptionalAction, help=shifted)
    add("--steps", type=int, metavar="N", help="steps of fitting (default: 400)")
    add("--seed", type=int, metavar="N")


def run(arguments: argparse.Namespace) -> None:
    if arguments.config is None and (arguments.model is None or getattr(arguments, "data.input") is None):
        raise UserError("Pass --model and --input, a folder or video of frames on which that model works.")
    from gold_seg.calibration.fitting import CalibrationSettings
    from gold_seg.calibration.job import calibrate
    from gold_seg.runs.inputs import Inputs
    from gold_seg.settings import build_settings
    from gold_seg.storage import claimed

    given = {key: value for key in OPTIONS if (value := getattr(arguments, key)) is not None}
    options = build_settings(CalibrationSettings, given, "calibrate")
    settings = settings_from(arguments, "segmentation", own=("out", "mentor", *OPTIONS), source_drive=True)
    with claimed(arguments.out, settings.input_paths(), "calibration"):
        inputs = Inputs(settings)
        fitted = calibrate(inputs.predictor, inputs.stream, options, arguments.out, arguments.mentor)
    print(f"Wrote {arguments.out}. Use it with --calibration.\n{fitted.verdict}")
