"""`gold-seg download`."""

import argparse
from pathlib import Path

from gold_seg.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="a benchmark, which brings its model, or a model")
    parser.add_argument("--data-root", type=Path, default=Path("data"), metavar="FOLDER", help="default: data")
    parser.add_argument("--list", action="store_true", help="show the names and their sizes, and fetch nothing")


def run(arguments: argparse.Namespace) -> None:
    from gold_seg.downloads.catalog import CATALOG, describe

    if arguments.list:
        print(describe(arguments.names or CATALOG))
    elif arguments.names:
        from gold_seg.downloads.install import download

        download(arguments.names, arguments.data_root.expanduser())
    else:
        raise UserError(f"Name what to download: {', '.join(CATALOG)}.")
