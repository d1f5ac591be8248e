"""`gold-seg train`."""

import argparse
from pathlib import Path

from gold_seg.cli.run_arguments import parse_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", nargs="?", default="configs/train/builtin.py", metavar="CONFIG", help="default: %(default)s")
    add("--work-dir", type=Path, metavar="OUT", help="default: the config's work_dir, or else work_dirs/CONFIG")
    add("--resume", action="store_true", help="go on from the last checkpoint in that folder")
    add("--half", action="store_true", help="store OUT/weights.pth in float16")
    add("--trust-checkpoint", action="store_true", help="allow unrestricted pickle, which can run code")
    add("--cfg-options", nargs="+", action="extend", metavar="K=V", help="override the config, as in load_from=FILE")


def run(arguments: argparse.Namespace) -> None:
    from gold_seg.cli.train_runner import train

    weights = train(
        arguments.config,
        parse_options(arguments.cfg_options),
        arguments.work_dir,
        resume=arguments.resume,
        half=arguments.half,
        trust_checkpoint=arguments.trust_checkpoint,
    )
    print(f"The trained weights are in {weights}.")
