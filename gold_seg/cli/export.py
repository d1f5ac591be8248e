import argparse
from pathlib import Path

from gold_seg.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, metavar="RUN", help="a run's folder")
    add("--out", type=Path, metavar="FILE", help="a .pth or .onnx file (default: RUN/adapted.pth)")
    add(
        "--size", type=int, nargs=2, default=(), metavar=("H", "W"), help="the frame size for ONNX (default: the run's)"
    )
    add("--checkpoint", metavar="FILE", help="the run's source checkpoint, if it has moved")
    add("--trust-checkpoint", action="store_true", help="allow unrestricted pickle, which can run code")


def run(arguments: argparse.Namespace) -> None:
    from gold_seg.runs.exporting import export

    if any(side < 1 for side in arguments.size):
        raise UserError("--size takes a positive height and width.")
    out = arguments.out or arguments.run / "adapted.pth"
    export(arguments.run, out, arguments.checkpoint, tuple(arguments.size), arguments.trust_checkpoint)
    print(f"Wrote {out}.")
