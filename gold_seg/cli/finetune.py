import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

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

OPTIONS = ("clean", "clean_labels", "dark_clean", "mentor", "mentor_weight", "minutes", "steps", "max_clean_loss")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser, model=SEGMENTOR, frames=f"the drives to learn from: {DRIVES}")
    add_labels_argument(parser, "of any of the frames")
    add_topic_argument(parser)
    add = parser.add_argument
    add("--clean", nargs="+", action="extend", metavar="FRAMES", help="the training frames, or a drive in daylight")
    add("--clean-labels", nargs="+", action="extend", metavar="LABELS", help="labels of the clean frames")
    add("--dark-clean", action="store_true", default=None, help="the model was trained on frames as dark as those")
    add("--mentor", nargs="?", const=BACKBONE, metavar="NAME_OR_FOLDER", help=f"a DINOv2 (default: {BACKBONE})")
    add("--mentor-weight", type=float, metavar="W", help="the mentor's weight in the labels, 0 to 1 (default: 0.75)")
    add("--minutes", type=float, metavar="M", help="the time for the whole run (default: 20)")
    add("--steps", type=int, metavar="N", help="steps of training, if the time allows (default: by the frames)")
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
    from gold_seg.finetuning.recipe import FinetuneSettings, saved_settings
    from gold_seg.runs.config import read_run_config
    from gold_seg.settings import build_settings

    saved = saved_settings(read_run_config(arguments.config), Path(arguments.config or ""), drives is not None)
    flags = {key: value for key in OPTIONS if (value := getattr(arguments, key)) is not None}
    # What a recipe says of its own time and clean frames doesn't hold for others.
    outdated = {"steps": None} if "minutes" in flags or drives else {}
    outdated |= {"clean_labels": []} if "clean" in flags else {}  # type: ignore[dict-item]
    options = build_settings(FinetuneSettings, saved | outdated | flags, "finetune")
    settings = settings_from(arguments, "segmentation", own=("work_dir", *OPTIONS))
    result = run_finetuning(settings, options, arguments.work_dir)
    print_summary(result.comparison, arguments.work_dir)
    _print_outcome(result, arguments.work_dir)


def _print_outcome(result: "Finetuned", folder: Path) -> None:
    frames, step = result.notes["frames"], result.notes["chosen"]
    basis = "their labels" if result.notes["clean_basis"] == "labels" else "the source model"
    doubt = f" ± {step['doubt']:.1f}" if step["doubt"] else ""
    print(
        f"\nTrained on {frames['drives']} frames and {frames['clean']} clean ones in {result.notes['steps']} steps, "
        f"and went {step['share']:.0%} of the way to the trained weights. On the {frames['clean_aside']} clean frames "
        f"that were kept aside, judged by {basis}, mIoU changes by {-step['clean_loss']:+z.1f}{doubt}."
    )
    if step["clean_loss"] > result.notes["max_clean_loss"]:
        print("They are too few to tell that from --max-clean-loss. More of them, or --clean-labels, make it strict.")
    if misfed := result.notes["misfed"]:
        print(f"This is no gain until the model is fed as it was trained. {misfed}")
    spot_check = folder / "recipe.py", "--candidate", result.checkpoint, "--points", 300, "--work-dir", folder / "check"
    print(f"Wrote {result.checkpoint}. For a spot check on the frames that it has not seen, run:")
    print(f"  gold-seg compare {shlex.join(map(str, spot_check))}")
