"""`gold-seg demo`."""

import argparse
from pathlib import Path

from gold_seg.cli import main


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--teach", action="store_true", help="also fine-tune the model on another drive at dusk, and compare")
    add("--data-root", type=Path, default=Path("data"), metavar="FOLDER", help="for the downloads (default: data)")
    add("--work-dir", type=Path, default=Path("work_dirs/demo"), metavar="OUT", help="default: %(default)s")


def run(arguments: argparse.Namespace) -> int:
    from gold_seg.cli.demo_steps import run_demo

    return run_demo(arguments.data_root.expanduser(), arguments.work_dir.expanduser(), arguments.teach, main)
