"""The arguments that `test`, `cls` and `prototypes` share. Each flag's `dest` is the config key that it sets."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gold_seg.errors import UserError

if TYPE_CHECKING:
    from gold_seg.runs.config import RunSettings

DRIVES = "folders of frames, videos and bags, or folders of any of those"
SEGMENTOR = "an mmseg config, FILE.py:FUNCTION or hf:NAME_OR_FOLDER"
DEFAULT_CONFIGS = {"segmentation": "configs/carla/gold_day2night.py", "classification": "configs/cls/gold_cifar10c.py"}


def add_input_arguments(parser: argparse.ArgumentParser, model: str, frames: str | None) -> None:
    """`model` and `frames` are the help texts of --model and --input. With None, the caller adds --input."""
    add = parser.add_argument
    add("config", nargs="?", metavar="CONFIG", help="a run's config, such as those in configs/")
    add("--model", help=model)
    add("--checkpoint", metavar="FILE", help="the model's weights")
    add("--trust-checkpoint", action="store_true", default=None, help="allow unrestricted pickle, which can run code")
    if model == SEGMENTOR:
        add_fitting_arguments(parser)
    if frames:
        add("--input", dest="data.input", nargs="+", action="append", metavar="INPUT", help=frames)
    add("--data-root", dest="data.root", metavar="FOLDER", help="where the config's benchmark is")
    add("--max-frames", dest="data.max_frames", type=int, metavar="N", help="stop after N frames")
    add("--device", metavar="D", help="cpu, cuda, cuda:1, ... (default: a GPU if there is one)")
    add("--cfg-options", nargs="+", action="extend", metavar="K=V", help="override the config, as in method.lr=1e-3")


def add_fitting_arguments(parser: "argparse._ActionsContainer") -> None:
    """What fits a segmentor to the user's camera and classes."""
    add = parser.add_argument
    add("--height", type=int, metavar="N", help="scale frames to this height for the model, and predictions back")
    add("--class-map", metavar="FILE", help="a CSV of your classes, with rows of id,name,model such as 8,car,car+truck")


def add_topic_argument(parser: argparse.ArgumentParser) -> None:
    summary = "an image topic of the bags; once for each camera"
    parser.add_argument("--topic", dest="data.topic", action="append", metavar="T", help=summary)


def add_labels_argument(parser: argparse.ArgumentParser, purpose: str) -> None:
    summary = f"a folder or JSON file of labels, for all inputs or for each, {purpose}"
    parser.add_argument("--labels", dest="data.labels", nargs="+", action="append", metavar="LABELS", help=summary)


def settle_lists(arguments: argparse.Namespace) -> None:
    """A list of one becomes that one, and a CONFIG that follows --input or --labels is taken back from them."""
    given = vars(arguments)
    for key in ("data.input", "data.labels"):
        if not (groups := given.get(key)) or not isinstance(groups[0], list):
            continue
        values = [value for group in groups for value in group]
        inputs = given.get("data.input")
        surplus = key == "data.input" or len(values) > (len(inputs) if isinstance(inputs, list) else 1)
        configs = [each for each in values[1:] if each.lower().endswith((".py", ".json", ".yaml", ".yml"))]
        if configs and surplus and given.get("config", "") is None:
            values.remove(configs[-1])
            arguments.config = configs[-1]
        given[key] = values if values[1:] else values[0]


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", metavar="NAME", help="gold (the default), gold-paper, source, bn, tent, ..., or your own FILE.py")
    add("--prototypes", metavar="FILE", help="source prototypes, from `gold-seg prototypes`")
    add("--work-dir", metavar="OUT", help="the run's folder (default: a new one under work_dirs/)")
    add("--resume", action="store_true", default=None, help="go on from the state saved in the run's folder")
    add("--overwrite", action="store_true", default=None, help="replace the run in that folder")
    add("--no-source", dest="compare_source", action="store_false", default=None, help="don't run the plain model too")
    add("--amp", action="store_true", default=None, help="run the model in 16-bit mixed precision")
    add("--seed", type=int, metavar="N")


def settings_from(
    arguments: argparse.Namespace, task: str | None, own: tuple[str, ...] = (), source_drive: bool = False
) -> "RunSettings":
    """`own` names the arguments that are no config keys. With `source_drive`, the frames are to show the source."""
    from gold_seg.runs.config import read_run_config, resolve
    from gold_seg.streams.drives.carlatta import source_of

    skipped = ("command", "config", "cfg_options", *own)
    flags = {key: value for key, value in vars(arguments).items() if value is not None and key not in skipped}
    settings = resolve(read_run_config(arguments.config, task), parse_options(arguments.cfg_options) | flags)
    if source_drive:
        settings.prototypes, settings.calibration, settings.clean = None, None, []
        if sequence := settings.data.get("sequence"):
            # A CarlaTTA config names a test drive, which is not clean, and whose labels must not reach a method.
            settings.data["sequence"] = source_of(sequence)
    return settings


def parse_options(pairs: list[str] | None) -> dict[str, Any]:
    """K=V pairs, read as mmengine's tools read them."""
    from mmengine.config import DictAction

    parsed = argparse.Namespace(options={})
    for pair in pairs or ():
        try:
            DictAction([], "options")(argparse.ArgumentParser(), parsed, [pair])
        except (ValueError, AssertionError):
            raise UserError(f"--cfg-options takes KEY=VALUE with matching brackets, not '{pair}'.") from None
    return parsed.options


def run_task(arguments: argparse.Namespace, task: str) -> None:
    own_data = arguments.model is not None and getattr(arguments, "data.input") is not None
    if arguments.config is None and not own_data:
        arguments.config = DEFAULT_CONFIGS[task]
    settings = settings_from(arguments, task)

    from gold_seg.runs.loop import run
    from gold_seg.runs.summary import print_summary
    from gold_seg.runs.work_dir import default_folder

    if settings.work_dir is None:
        method, stem = Path(settings.method["name"]).stem, Path(arguments.config or "").stem
        name = "_".join(filter(None, (method, stem.partition("_")[2] or stem)))
        settings.work_dir = str(default_folder(name, settings.resume or settings.overwrite))
    print_summary(run(settings), Path(settings.work_dir))
