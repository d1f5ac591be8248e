"""Measure tables of the manual, keep their figures in figures.json, and write them into their pages.

    make benchmark ARGS="--datasets FOLDER"
    python benchmarks/run.py paper
    python benchmarks/run.py open --unscored --figures trial.json --cases espnet --columns roid "roid lr=3e-5"

Scores are cells of grids in the work folder, so a command runs only those whose code or data has changed.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import tables
from suite.figures import FIGURES, as_markdown, read_figures, record
from suite.licensed import NotHere
from suite.plan import CASES, COLUMNS, column_of
from suite.work import Work

from gold_seg.errors import Interrupted, UserError, unknown_name
from gold_seg.models.devices import resolve_device


def parse_arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help=f"by default, all: {', '.join(tables.TABLES)}")
    add("--cases", nargs="+", default=list(CASES), choices=CASES)
    add("--columns", nargs="+", default=list(COLUMNS), metavar='"NAME K=V ..."', help=", ".join(COLUMNS))
    add("--unscored", action="store_true", help="to choose settings: score frames that no table of the manual scores")
    add("--keep", nargs="+", default=[], metavar="METHOD", help="as for `gold-seg grid`, in the paper's table")
    add("--figures", type=Path, default=FIGURES, metavar="FILE", help="another file, which leaves the manual alone")
    add("--write", action="store_true", help="measure nothing, and write the kept figures into the manual")
    add("--datasets", nargs="+", type=Path, default=[], metavar="FOLDER", help="what can't be downloaded")
    add("--data-root", type=Path, default=Path("data"), metavar="FOLDER", help="for downloads (default: data)")
    add("--work-dir", type=Path, default=Path("work_dirs/benchmark"), metavar="FOLDER", help="default: %(default)s")
    add("--device", default="auto", metavar="D")
    options = parser.parse_args(words)
    if options.figures.resolve() == FIGURES and (options.unscored or set(options.columns) - set(COLUMNS)):
        parser.error("the manual has no such figures, so pass another file as --figures")
    return options


def work_of(options: argparse.Namespace) -> Work:
    paths = options.work_dir, options.data_root, *options.datasets
    folder, data_root, *datasets = (each.expanduser().resolve() for each in paths)
    if absent := [each for each in datasets if not each.is_dir()]:
        raise UserError(f"--datasets: there is no folder {absent[0]}.")
    columns = {line: column_of(line) for line in ("source", *options.columns)}
    # Fine-tuning learns the unscored frames.
    columns = {line: each for line, each in columns.items() if not (options.unscored and each.finetuned)}
    device = str(resolve_device(options.device))
    return Work(folder, data_root, datasets, device, options.cases, columns, options.unscored, options.keep)


def measure(options: argparse.Namespace) -> int:
    """A table that fails keeps its figures, and doesn't stop the others."""
    if stray := set(options.tables) - set(tables.TABLES):
        raise unknown_name("table", min(stray), tables.TABLES)
    read_figures(options.figures)
    work, status = work_of(options), 0
    for name in options.tables or tables.TABLES:
        try:
            sheet = tables.TABLES[name](work)
        except UserError as error:
            print(f"The table {name} stays as it is. {error}", file=sys.stderr)
            status |= not isinstance(error, NotHere)
            continue
        print(f"\n## {name}\n\n{as_markdown(sheet)}", flush=True)
        record(name, sheet, options.figures)
        if options.figures.resolve() == FIGURES:
            tables.write_tables()
            if name == "paper":
                tables.write_picture(work)
    return status


def main(words: Sequence[str] | None = None) -> int:
    options = parse_arguments(words)
    try:
        if not options.write:
            return measure(options)
        tables.write_tables()
    except (KeyboardInterrupt, Interrupted):
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        return 130
    except (UserError, OSError) as error:
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
