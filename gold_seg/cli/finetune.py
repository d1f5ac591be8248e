import argparse
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gold_seg.cli.calibrate import BACKBONE
from gold_seg.cli.run_arguments import (
    DRIVES,
    SEGMENTOR,
    add_input_arguments,
    add_labels_argument,
    add_topic_argument,
    settings_from,
)
from gold_seg.errors import UserError

if TYPE_CHECKING:
    from gold_seg.finetuning.job import Finetuned

OPTIONS = (
    *("clean", "clean_labels", "dark_clean", "mentor", "mentor_checkpoint", "mentor_height", "mentor_weight"),
    *("frames", "steps", "minutes", "max_clean_loss"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, model=SEGMENTOR, frames=f"the drives to learn from: {DRIVES}")
    add_labels_argument(parser, "of any of the frames")
    add_topic_argument(parser)
    add = parser.add_argument
    add("--clean", nargs="+", action="extend", metavar="FRAMES", help="the training frames, or a drive in daylight")
    add("--clean-labels", nargs="+", action="extend", metavar="LABELS", help="labels of the clean frames")
    add("--dark-clean", action="store_true", default=None, help="the model was trained on frames as dark as those")
    mentors = f"a DINOv2 (default: {BACKBONE}), or a segmentor as for --model"
    add("--mentor", nargs="?", const=BACKBONE, metavar="DINOV2_OR_MODEL", help=mentors)
    add("--mentor-checkpoint", metavar="FILE", help="the weights of a mentor that is a segmentor")
    add("--mentor-height", type=int, metavar="N", help="scale frames to this height for that mentor")
    add("--mentor-weight", type=float, metavar="W", help="its weight in the labels (default: 0.75, a segmentor's 1)")
    add("--frames", type=int, metavar="N", help="the most frames to pick from the drives (default: 2000)")
    add("--steps", type=int, metavar="N", help="steps of training (default: by the count of frames)")
    add("--minutes", type=float, metavar="M", help="plan fewer frames and steps, to end in about this time")
    add("--max-clean-loss", type=float, metavar="X", help="the mIoU that clean frames may lose (default: 0.5)")
    add("--resume", action="store_true", default=None, help="go on with the run in OUT, or start one there")
    add("--work-dir", type=Path, default=Path("work_dirs/finetune"), metavar="OUT", help="default: %(default)s")
    add("--seed", type=int, metavar="N")


def run(arguments: argparse.Namespace) -> None:
    drives = getattr(arguments, "data.input")
    if arguments.config is None and not (arguments.model and arguments.clean and drives):
        raise UserError("Pass --model, --clean and --input, or the recipe.py of an earlier run.")
    from gold_seg.comparison.summary import print_summary
    from gold_seg.finetuning.job import run_finetuning
    from gold_seg.finetuning.recipe import FinetuneSettings, with_flags
    from gold_seg.runs.config import read_run_config
    from gold_seg.settings import build_settings

    flags = {key: value for key in OPTIONS if (value := getattr(arguments, key)) is not None}
    values = with_flags(read_run_config(arguments.config), Path(arguments.config or ""), flags, drives)
    options = build_settings(FinetuneSettings, values, "finetune")
    settings = settings_from(arguments, "segmentation", own=("work_dir", *OPTIONS))
    result = run_finetuning(settings, options, arguments.work_dir)
    if os.environ.get("RANK", "0") == "0":
        print_summary(result.comparison, arguments.work_dir)
        _print_step(result.notes)
        _print_advice(result, arguments.work_dir)


def _print_step(notes: dict[str, Any]) -> None:
    frames, step, labelled = notes["frames"], notes["chosen"], notes["clean_aside_labelled"]
    basis = {"labels": "their labels", "mentor": "the mentor", "model": "the source model"}[notes["clean_basis"]]
    basis += f" and the labels of {labelled}" if 0 < labelled < frames["clean_aside"] else ""
    print(
        f"\nTrained on {frames['drives']} frames and {frames['clean']} clean ones in {notes['steps']} steps, and went "
        f"{step['share']:.0%} of the way to the trained weights. On the {frames['clean_aside']} held-out clean frames, "
        f"judged by {basis}, mIoU changes by {-step['clean_loss']:+z.1f} ± {step['margin']:.1f}."
    )
    if longer := notes["held_back"]:
        print(
            f"At {longer['share']:.0%} the drives would gain {longer['gain'] - step['gain']:.1f} more, but the day "
            f"would lose {longer['clean_loss']:.1f} ± {longer['margin']:.1f}. More clean frames or daytime drives keep "
            "the day better and measure it more closely. A higher --max-clean-loss with --resume allows it as it is."
        )


def _print_advice(result: "Finetuned", folder: Path) -> None:
    ways = {
        "checkpoint": f"the checkpoint alone: {result.checkpoint}",
        "checkpoint with gold": f"the checkpoint with gold on top: gold-seg adapt --checkpoint {result.checkpoint}",
        "lesson": f"the old checkpoint under gold, with the lesson: gold-seg adapt --calibration {result.lesson}",
    }
    print("\nmIoU gained on the held-out frames, against their labels or pseudo-labels:")
    for name, option in result.notes["options"].items():
        gains = {"clean frames": -option["clean_loss"]} | option["gains"]
        print(f"  {name:<21}" + ", ".join(f"{condition} {gain:+z.1f}" for condition, gain in gains.items()))
    print(f"Deploy {ways[result.notes['deploy']]}")
    spot_check = folder / "recipe.py", "--candidate", result.checkpoint, "--points", 300, "--work-dir", folder / "check"
    print(f"\nWrote {', '.join(result.notes['written'])} in {folder}. For a spot check on unseen frames, run:")
    print(f"  gold-seg compare {shlex.join(map(str, spot_check))}")
