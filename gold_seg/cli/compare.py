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
from gold_seg.errors import UserError

OWN = (
    "candidate",
    "clean",
    "trained_on",
    "conditions",
    "class_names",
    "critical",
    "tolerance",
    "points",
    "answers",
    "strict",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, model=SEGMENTOR, frames=DRIVES)
    add_labels_argument(parser, "of any of the frames")
    add_topic_argument(parser)
    add = parser.add_argument
    add("--candidate", metavar="NEW", help="a checkpoint, a lesson, an ONNX file or a method's name")
    mentor = parser.add_mutually_exclusive_group().add_argument
    mentor("--clean", nargs="+", metavar="FRAMES", help="clean frames to fit a mentor on, which judges without labels")
    mentor("--calibration", metavar="FILE", help="for a method to use, and for its mentor if it has one")
    add("--mentor", metavar="NAME_OR_FOLDER", help="the mentor's DINOv2")
    add("--trained-on", nargs="+", type=Path, default=[], metavar="FILE", help="trained_on.txt, if it has moved")
    add("--conditions", type=Path, metavar="FILE", help="a table that names the conditions, like OUT/conditions.csv")
    add("--class-names", nargs="+", metavar="NAME", help="for a model that has none: each name, or such as cityscapes")
    add("--critical", nargs="+", action="extend", metavar="CLASS", help="the classes that may not fall")
    add("--tolerance", type=float, metavar="X", help="the fall that is allowed, in points of IoU (default: 2)")
    add("--points", type=int, default=0, metavar="N", help="draw N points for a spot check in OUT/points.html")
    add("--answers", type=Path, metavar="FILE", help="what points.html saved; the models don't run again")
    add("--strict", action="store_true", help="exit with 1 on anything but a pass")
    add("--work-dir", default="work_dirs/compare", metavar="OUT", help="default: %(default)s")
    add("--seed", type=int, metavar="N")


def run(arguments: argparse.Namespace) -> int:
    named = arguments.config is not None or arguments.model is not None
    if arguments.answers is None and not (named and arguments.candidate):
        raise UserError("Pass the model as --model, and what may take its place as --candidate.")
    from gold_seg.comparison.comparing import Options
    from gold_seg.comparison.job import Request, compare_models, kind_of, take_answers
    from gold_seg.comparison.summary import print_summary

    folder = Path(arguments.work_dir)
    options = Options(
        arguments.critical, arguments.tolerance, arguments.points, arguments.conditions, arguments.seed or 0
    )
    request = Request(arguments.candidate, arguments.clean, arguments.trained_on, arguments.class_names)
    if arguments.answers is None:
        methods = {"method": arguments.candidate, "lesson": "gold"}
        arguments.method = methods.get(kind_of(arguments.candidate), "source")
        result = compare_models(settings_from(arguments, "segmentation", OWN), request, options, folder)
    else:
        files = {"model": arguments.model, "checkpoint": arguments.checkpoint, "candidate": arguments.candidate}
        data = {key: value for key in ("input", "labels", "topic") if (value := getattr(arguments, f"data.{key}"))}
        result = take_answers(arguments.answers, files, data, options, folder)
    print_summary(result, folder)
    return int(arguments.strict and result["verdict"] != "pass")
