import argparse
from pathlib import Path

from gold_seg.cli.run_arguments import DRIVES, SEGMENTOR, add_fitting_arguments, add_topic_argument, settings_from
from gold_seg.errors import UserError
from gold_seg.export.options import LOWEST_OPSET, PRECISIONS, USUAL_OPSET, GraphOptions

FROZEN = (
    "It is frozen in the weather of the run's last frame and has no gate, so on clean frames it may be worse than the "
    "source model. `gold-seg compare` measures that, and `gold-seg finetune` makes a checkpoint for both."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, nargs="?", metavar="RUN", help="a run's folder, whose adaptation is frozen")
    add("--model", help=f"in place of RUN: {SEGMENTOR}")
    add("--checkpoint", metavar="FILE", help="the model's weights, or the run's source checkpoint if it has moved")
    add("--trust-checkpoint", action="store_true", help="allow unrestricted pickle, which can run code")
    add_fitting_arguments(parser)
    add("--adapting", action="store_true", help="with --model: write a graph that goes on adapting")
    add("--calibration", metavar="FILE", help="with --adapting: the model's calibration")
    add("--cameras", type=int, metavar="N", help="with --adapting: a batch of N cameras, each with its own state")
    add("--cfg-options", nargs="+", action="extend", metavar="K=V", help="with --model, as in method.depth=0.3")
    add("--out", type=Path, metavar="FILE", help="a .pth or .onnx file (default: RUN/adapted.pth, or model.onnx)")
    add(
        "--size", type=int, nargs=2, default=(), metavar=("H", "W"), help="the frame size for ONNX (default: the run's)"
    )
    add("--precision", choices=PRECISIONS, help="of the network in a graph (default: fp32); int8 needs --input")
    frames = f"for int8's ranges and the comparison with PyTorch: {DRIVES}"
    add("--input", dest="data.input", nargs="+", action="append", metavar="FRAMES", help=frames)
    add_topic_argument(parser)
    add("--opset", type=int, metavar="N", help=f"ONNX's (default: {USUAL_OPSET}); TensorRT 8.6 needs {LOWEST_OPSET}")


def run(arguments: argparse.Namespace) -> None:
    if any(side < 1 for side in arguments.size):
        raise UserError("--size takes a positive height and width.")
    inputs, topics = (vars(arguments).pop(key) for key in ("data.input", "data.topic"))
    inputs = [inputs] if isinstance(inputs, str) else inputs or []
    if arguments.run is None and arguments.model is None and inputs[1:]:
        arguments.run = Path(inputs.pop())  # RUN came after --input
    if (arguments.run is None) == (arguments.model is None):
        raise UserError("Give either a run's folder, or --model.")
    if arguments.run and (arguments.adapting or arguments.calibration or arguments.cfg_options):
        raise UserError("A graph that adapts starts from the source model. Pass --model in place of the run's folder.")
    if arguments.run and (arguments.height is not None or arguments.class_map):
        raise UserError("A run is exported with the --height and --class-map that it had. Pass --model for others.")
    if arguments.model and not arguments.size:
        raise UserError("A graph has a fixed size. Pass the frames' height and width as --size H W.")
    if arguments.calibration and not arguments.adapting:
        raise UserError("--calibration needs --adapting.")
    if arguments.cameras is not None and not arguments.adapting:
        raise UserError("--cameras needs --adapting.")
    if topics and not inputs:
        raise UserError(f"--topic {topics[0]} needs --input: the ROS bag or MCAP file that has it.")
    data = {"input": inputs} | ({"topic": topics} if topics else {}) if inputs else None
    given = {key: value for key in ("precision", "opset", "cameras") if (value := getattr(arguments, key)) is not None}
    options, size = GraphOptions(**given), tuple(arguments.size)
    options.require_frames(bool(inputs))
    from gold_seg.export.job import export, export_model

    if arguments.run:
        out = arguments.out or arguments.run / "adapted.pth"
        if (given or inputs) and out.suffix.lower() != ".onnx":
            raise UserError("--precision, --opset and --input are for a graph. Pass an --out that ends in .onnx.")
        comparison = export(arguments.run, out, arguments.checkpoint, size, arguments.trust_checkpoint, options, data)
        print(f"Wrote {out}. {FROZEN}")
    else:
        out, arguments.config = arguments.out or Path("model.onnx"), None
        own = "out", "size", "adapting", "precision", "opset", "cameras"
        settings = settings_from(arguments, "segmentation", own)
        shape, comparison = export_model(settings, out, size, arguments.adapting, options, data)
        print(f"Wrote {out}. After the model's own resizing, its input has the shape {shape}.")
    if comparison:
        print(comparison)
