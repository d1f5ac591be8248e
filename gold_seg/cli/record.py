"""`gold-seg record`."""

import argparse
from collections.abc import Callable
from pathlib import Path

from gold_seg.streams.simulator.weather import SCHEDULES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sequence", metavar="SEQUENCE", help=f"the weather: {', '.join(SCHEDULES)}")
    add("--out", type=Path, required=True, metavar="FOLDER", help="what to give later runs as --data-root")
    add("--server", default="carla://localhost:2000", metavar="carla://HOST:PORT", help="default: %(default)s")
    add("--frames", type=_between(1, 999_999), metavar="N", help="default: as many as CarlaTTA's sequence has")
    add("--width", type=_between(1, 7680), metavar="PIXELS", help="default: 1920")
    add("--height", type=_between(1, 4320), metavar="PIXELS", help="default: 1024")
    add("--vehicles", type=_between(0, 1000), metavar="N", help="other traffic; default: 40")
    add("--walkers", type=_between(0, 500), metavar="N", help="pedestrians; default: 40")
    add("--seed", type=_between(0, 2**32 - 1), metavar="N", help="of the traffic and the route; default: 0")
    add("--keep-town", action="store_true", help="drive in the server's current town, not in the sequence's")


def run(arguments: argparse.Namespace) -> None:
    from gold_seg.streams.simulator.autopilot import Scene
    from gold_seg.streams.simulator.recording import record

    given = {name: getattr(arguments, name) for name in ("width", "height", "vehicles", "walkers", "seed")}
    scene = Scene(**{name: value for name, value in given.items() if value is not None})
    root = arguments.out.expanduser()
    folder = record(arguments.server, arguments.sequence, root, arguments.frames, scene, arguments.keep_town)
    print(f"Recorded {arguments.sequence} in {folder}. Runs read it with --data-root {root}")


def _between(low: int, high: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not low <= int(text) <= high:
            raise argparse.ArgumentTypeError(f"must be between {low} and {high}, not {text}")
        return int(text)

    return integer
