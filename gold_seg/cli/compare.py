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
    *("candidate", "clean", "trained_on", "conditions", "class_names", "boxes"),
    *("critical", "tolerance", "points", "answers", "strict", "ray", "cpus", "gpus"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, model=SEGMENTOR, frames=DRIVES)
    add_labels_argument(parser, "of any of the frames")
    add_topic_argument(parser)
    add = parser.add_argument
    add("--candidate", metavar="NEW", help="a checkpoint, a save_pretrained folder, an ONNX file or a method")
    add("--boxes", type=Path, metavar="BOXES", help="a COCO file, or a folder of YOLO's STEM.txt")
    mentor = parser.add_mutually_exclusive_group().add_argument
    mentor("--clean", nargs="+", metavar="FRAMES", help="clean frames to fit a mentor on, which judges without labels")
    mentor("--calibration", metavar="FILE", help="for a method to use, and for its mentor if it has one")
    add("--mentor", metavar="NAME_OR_FOLDER", help="the mentor's DINOv2")
    add(
        "--trained-on",
        nargs="+",
        type=Path,
        default=[],
        metavar="FILE",
        help="trained_on.txt, for weights that carry no record",
    )
    add("--conditions", type=Path, metavar="FILE", help="a table that names the conditions, like OUT/conditions.csv")
    add("--class-names", nargs="+", metavar="NAME", help="for a model that has none: each name, or such as cityscapes")
    add(
        "--critical",
        nargs="+",
        action="extend",
        metavar="CLASS",
        help="those that must hold (default: people and vehicles)",
    )
    add("--tolerance", type=float, metavar="X", help="the fall that is allowed, in points of IoU (default: 2)")
    add("--points", type=int, default=0, metavar="N", help="draw N points for a spot check in OUT/points.html")
    add("--answers", nargs="+", action="extend", type=Path, default=[], metavar="FILE", help="what points.html saved")
    add("--ray", metavar="ADDRESS", help="spread the drives over Ray: auto, HOST:PORT, or local to start it here")
    add("--cpus", type=int, default=1, metavar="N", help="reserved on Ray for each drive (default: 1)")
    add("--gpus", type=float, metavar="N", help="likewise: 1, or a fraction (default: 1 if any node has one)")
    add("--strict", action="store_true", help="exit with 1 on anything but a pass")
    add("--work-dir", default="work_dirs/compare", metavar="OUT", help="default: %(default)s")
    add("--seed", type=int, metavar="N")


def run(arguments: argparse.Namespace) -> int:
    named = arguments.config is not None or arguments.model is not None
    # Without both models, the command is about the comparison that the folder holds.
    changes = arguments.points or arguments.conditions or arguments.critical or arguments.tolerance is not None
    stored = arguments.answers or (changes and not named and not arguments.candidate)
    if not stored and not (named and arguments.candidate):
        raise UserError("Pass the model as --model, and what may take its place as --candidate.")
    from gold_seg.comparison.comparing import Options
    from gold_seg.comparison.job import Request, compare_models, go_on, kind_of
    from gold_seg.comparison.summary import print_summary
    from gold_seg.studies.workers import Cluster

    folder = Path(arguments.work_dir)
    options = Options(
        arguments.critical, arguments.tolerance, arguments.points, arguments.conditions, arguments.seed or 0
    )
    if not stored:
        methods = {"method": arguments.candidate, "lesson": "gold"}
        arguments.method = methods.get(kind_of(arguments.candidate), "source")
        cluster = Cluster(arguments.ray, arguments.cpus, arguments.gpus) if arguments.ray else None
        request = Request(
            arguments.candidate, arguments.clean, arguments.trained_on, arguments.class_names, arguments.boxes, cluster
        )
        result = compare_models(settings_from(arguments, "segmentation", OWN), request, options, folder)
    else:
        files = {key: getattr(arguments, key) for key in ("model", "checkpoint", "candidate")}
        data = {key: value for key in ("input", "labels", "topic") if (value := getattr(arguments, f"data.{key}"))}
        result = go_on(arguments.answers, files, data, options, folder, arguments.boxes is not None)
    print_summary(result, folder)
    return int(arguments.strict and result["verdict"] != "pass")
