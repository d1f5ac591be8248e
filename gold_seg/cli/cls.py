import argparse

from gold_seg.cli.run_arguments import add_input_arguments, add_run_arguments, run_task


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model = "FILE.py:FUNCTION, timm:NAME, hf:NAME_OR_FOLDER or robustbench:NAME"
    add_input_arguments(parser, model=model, frames="an .npz file or a folder of images")
    parser.add_argument("--source", dest="data.source", metavar="INPUT", help="clean labelled images, like --input")
    parser.add_argument("--batch-size", type=int, metavar="N", help="default: the config's, or 64")
    add_run_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    run_task(arguments, "classification")
