"""A module as an ONNX file."""

import io
import json
import logging
import warnings
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gold_seg.errors import UserError
from gold_seg.storage import FORMAT


def write_onnx(
    module: nn.Module,
    inputs: dict[str, Tensor],
    outputs: list[str],
    path: Path,
    notes: dict[str, Any],
    dynamic_shapes: Any = None,
) -> None:
    """`inputs` are examples, by name. `notes` go into the file's metadata, as JSON."""
    try:
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise UserError("ONNX export needs the extra: run `pip install '.[onnx]'` in the checkout.") from error
    for name in ("torch.onnx", "torch.fx.experimental.symbolic_shapes"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        # A way of tracing that fails prints its whole graph, though the next one may succeed.
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            program = torch.onnx.export(
                module.eval(),
                tuple(inputs.values()),
                input_names=list(inputs),
                output_names=outputs,
                dynamic_shapes=dynamic_shapes,
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise UserError(
            f"torch can't turn this model into ONNX: {cause} A run can still be exported as .pth."
        ) from error
    assert program is not None
    notes = {"format": FORMAT} | notes
    program.model.metadata_props.update({key: json.dumps(value, default=str) for key, value in notes.items()})
    # The exporter notes each node's source line, with the paths of the machine that it ran on.
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()
    program.save(path, external_data=False)
