import argparse

from gold_seg.cli.run_arguments import (
    DRIVES,
    SEGMENTOR,
    add_input_arguments,
    add_labels_argument,
    add_run_arguments,
    add_topic_argument,
    run_task,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, model=SEGMENTOR, frames=f"{DRIVES}; or a camera index, or carla://HOST:PORT")
    add = parser.add_argument
    add_topic_argument(parser)
    add_labels_argument(parser, "for the score alone")
    add_run_arguments(parser)
    source = parser.add_mutually_exclusive_group().add_argument
    source("--clean", nargs="+", metavar="FRAMES", help="frames on which the model works, to calibrate on first")
    source("--calibration", metavar="FILE", help="the model's calibration, from `gold-seg calibrate`, or built-in")
    add("--mentor", metavar="NAME_OR_FOLDER", help="where the backbone of the calibration's mentor is, if it has moved")
    add("--show-dir", metavar="FOLDER", help="write an overlay per frame")
    for flag, summary in {
        "--compile": "speed up gold's prediction and the plain model with torch.compile",
        "--save-predictions": "write class ids to OUT/predictions/STEM.png",
        "--side-by-side": "write frame, source, adapted and truth to OUT/side_by_side/",
        "--video": "write that view to OUT/side_by_side.mp4",
        "--show": "open a live window",
    }.items():
        add(flag, action="store_true", default=None, help=summary)


def run(arguments: argparse.Namespace) -> None:
    run_task(arguments, "segmentation")
