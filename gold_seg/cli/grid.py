import argparse
from pathlib import Path

from gold_seg.cli.run_arguments import add_fitting_arguments, parse_options
from gold_seg.errors import UserError

#: The flags that set a key of the grid or of every run.
KEYS = (
    *("methods", "seeds", "model", "checkpoint", "trust_checkpoint", "prototypes", "clean", "batch_size", "device"),
    *("height", "class_map", "data.source", "data.root", "data.max_frames"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", metavar="CONFIG", help="a grid's config, such as those in configs/studies/")
    add("--work-dir", metavar="OUT", help="the grid's folder (default: work_dirs/ and the config's name)")
    add("--dry-run", action="store_true", help="list the cells as finished or missing, and run none")
    add("--keep", nargs="+", default=[], metavar="METHOD", help="take its finished cells, though the code has changed")
    add("--no-plots", dest="plots", action="store_false", help="write the tables alone")
    add("--cfg-options", nargs="+", action="extend", metavar="K=V", help="for every run, as in data.per_domain=200")

    add = parser.add_argument_group("which cells").add_argument
    add("--methods", nargs="+", metavar="NAME", help="in the place of the config's: names, or your own FILE.py")
    add("--seeds", nargs="+", type=int, metavar="N", help="in the place of the config's")
    add("--streams", nargs="+", default=[], metavar="NAME", help="some of the config's streams, or run configs")
    add("--settings", nargs="+", default=[], metavar="NAME", help="some of the config's settings or sweeps")

    group = parser.add_argument_group("another model or other data, as for `test` and `cls`")
    add = group.add_argument
    add("--model")
    add("--checkpoint", metavar="FILE")
    add("--trust-checkpoint", action="store_true", default=None, help="allow unrestricted pickle, which can run code")
    add_fitting_arguments(group)
    add("--input", nargs="+", default=[], help="each is a stream, in the place of the config's")
    add("--labels", nargs="+", default=[], metavar="FOLDER", help="one for each input")
    add("--source", dest="data.source", metavar="INPUT")
    add("--clean", nargs="+", action="extend", metavar="FRAMES")
    add("--prototypes", metavar="FILE")
    add("--data-root", dest="data.root", metavar="FOLDER")
    add("--max-frames", dest="data.max_frames", type=int, metavar="N")
    add("--batch-size", type=int, metavar="N")
    add("--device", metavar="D")

    add = parser.add_argument_group("on a Ray cluster").add_argument
    add("--ray", metavar="ADDRESS", help="auto, HOST:PORT, ray://HOST:PORT, or local to start an instance here")
    add("--cpus", type=int, metavar="N", help="reserved for each cell (default: 1)")
    add(
        "--gpus",
        type=float,
        metavar="N",
        help="for each cell: 1, or a fraction (default: 1 if any node has one)",
    )


def run(arguments: argparse.Namespace) -> int:
    reserved = {key: value for key in ("cpus", "gpus") if (value := getattr(arguments, key)) is not None}
    if reserved and not arguments.ray:
        raise UserError("--cpus and --gpus are what a cell reserves on a cluster, so they need --ray.")

    from gold_seg.studies.grid import run_grid
    from gold_seg.studies.plan import choose_streams, plan, read_grid
    from gold_seg.studies.workers import Cluster

    flags = {key: value for key in KEYS if (value := getattr(arguments, key)) is not None}
    grid, options = read_grid(arguments.config, parse_options(arguments.cfg_options) | flags)
    choose_streams(grid, arguments.streams, arguments.input, arguments.labels)
    folder = Path(arguments.work_dir or Path("work_dirs", Path(arguments.config).stem))
    cluster = Cluster(arguments.ray, **reserved) if arguments.ray else None
    cells = plan(grid, options, arguments.settings)
    outcomes = run_grid(cells, folder, cluster, arguments.dry_run, arguments.plots, grid.titles, arguments.keep)
    return int(any(each.failure for each in outcomes))
