"""`gold-seg report`."""

import argparse
from contextlib import nullcontext
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="the --work-dir of a finished run")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: report.html in the first run's folder")


def run(arguments: argparse.Namespace) -> None:
    from gold_seg.storage import locked, writing
    from gold_seg.viz.report import write_report

    out = arguments.out and arguments.out.expanduser()
    folders = [folder.expanduser() for folder in arguments.runs]
    page = out or folders[0] / "report.html"
    with writing(page), locked(page) if folders[0].is_dir() else nullcontext():
        print(*write_report(folders, out), sep="\n")
