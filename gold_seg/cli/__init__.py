"""The `gold-seg` command. A subcommand is a module with `add_arguments` and `run`, which imports late."""

import argparse
import importlib
import sys
import traceback
from collections.abc import Sequence

from gold_seg.cli.run_arguments import settle_lists
from gold_seg.errors import Interrupted, UserError, cause_of, out_of_memory

STEPS = {
    "adapt": "Adapt a segmentation model as it drives, with no labels.",
    "finetune": "Train an ordinary checkpoint on unlabelled drives, and keep its score on clean frames.",
    "compare": "Say whether a new model may ship: by condition, by class, and on what evidence.",
}
GROUPS = {
    "the three steps": STEPS,
    "around them": {
        "demo": "Fetch a real model and a real drive, adapt, and show the result.",
        "calibrate": "Write the calibration that `adapt --clean` would fit, for Python or a graph.",
        "report": "Write one self-contained page about finished runs.",
        "export": "Write an ONNX file that goes on adapting, or freeze a run's adaptation.",
    },
    "benchmarks": {
        "test": "Run a segmentation benchmark. It is `adapt` by mmseg's name.",
        "cls": "Adapt a classifier on a stream of images.",
        "grid": "Run methods x streams x settings x seeds, and tabulate them.",
        "download": "Fetch a benchmark or its model into data/.",
        "prototypes": "Compute source prototypes from labelled frames.",
        "train": "Train a source model with mmengine's Runner.",
        "record": "Record a drive in the CARLA simulator.",
    },
}
COMMANDS = {name: summary for group in GROUPS.values() for name, summary in group.items()}
MODULES = {"test": "adapt"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status."""
    listed = (
        f"{title}:" + "".join(f"\n  {name:<12}{text}" for name, text in group.items())
        for title, group in GROUPS.items()
    )
    description = "\n\n".join(["Test-time adaptation with GOLD.", *listed])
    parser = argparse.ArgumentParser("gold-seg", description=description, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", help="one of the above")
    words = list(sys.argv[1:] if argv is None else argv)
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, description=summary)
        if words[:1] == [name]:
            command = importlib.import_module(f"gold_seg.cli.{MODULES.get(name, name)}")
            command.add_arguments(subparser)
            subparser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    arguments = parser.parse_args(words)
    debug = vars(arguments).pop("debug")
    settle_lists(arguments)
    try:
        return command.run(arguments) or 0
    except Exception as error:
        if not isinstance(error, UserError | OSError) and not out_of_memory(error):
            raise
        if debug:
            traceback.print_exception(error)
        message = _memory_advice(arguments.command, error) if out_of_memory(error) else str(error)
        print(f"gold-seg {arguments.command}: {' '.join(message.splitlines())}", file=sys.stderr)
        return 2
    except Interrupted as stop:
        print(stop, file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        return 130


def _memory_advice(command: str, error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    flags = {
        "adapt": "--amp, --no-source, a lower --height, ",
        "cls": "a lower --batch-size, --amp, --no-source, ",
    }.get(MODULES.get(command, command), "")
    return (
        f"Out of memory ({'. '.join(cause_of(error).split('. ')[:2]).rstrip('.')}). Try {flags}smaller "
        "frames, or closing other programs. After a GPU, try --device cpu. What was saved before is intact."
    )
