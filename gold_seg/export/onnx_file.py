"""A module as an ONNX file."""

import io
import json
import logging
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gold_seg.errors import UserError
from gold_seg.export.comparison import compare, in_pytorch, played
from gold_seg.export.options import GraphOptions
from gold_seg.models.segmentation.base import as_logits
from gold_seg.models.segmentation.class_map import ClassMap
from gold_seg.storage import FORMAT


class _InUsersClasses(nn.Module):
    """A module whose first output, its logits, is merged by a class map."""

    def __init__(self, module: nn.Module, class_map: ClassMap, from_scores: bool) -> None:
        super().__init__()
        self.module, self.class_map, self.from_scores = module, class_map, from_scores

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        outputs = self.module(*inputs)
        logits, *others = [outputs] if isinstance(outputs, Tensor) else outputs
        if logits.shape[1] == 1:
            logits = torch.cat([-logits, logits], 1) / 2
        return self.class_map.merge(as_logits(logits) if self.from_scores else logits), *others


def write_onnx(
    module: nn.Module,
    inputs: dict[str, Tensor],
    outputs: list[str],
    path: Path,
    notes: dict[str, Any],
    options: GraphOptions,
    frames: Sequence[Tensor],
    dynamic_shapes: Any = None,
) -> str:
    """Returns a line on how the graph compares with the module on `frames`, which also set the ranges of int8.

    `inputs` are examples, by name. `notes` go into the file's metadata, as JSON. Whatever the module returns beyond
    `outputs` is a condition of `torch.where`, of which the graph is to compute only the side that it needs.
    """
    try:
        import onnxruntime  # noqa: F401
        from onnxscript import ir
    except ImportError as error:
        raise UserError("ONNX export needs the extra: run `pip install '.[onnx]'` in the checkout.") from error
    from gold_seg.export.rewriting import branches, float16, opset17

    if options.class_map:
        module = _InUsersClasses(module, options.class_map, options.from_scores)
        notes = notes | {"ids": [ids[0] for ids in options.class_map.ids]}
    passes = ir.passes.common
    model = _traced(module, inputs, outputs, max(18, options.opset), dynamic_shapes)
    if options.opset == 17:
        opset17.to_opset_17(model)
    if options.precision == "fp16":
        float16.to_float16(passes.ShapeInferencePass()(model).model.graph)
    elif options.precision == "int8":
        from gold_seg.export.rewriting.int8 import to_int8

        feeds = (each for each, _ in played(partial(in_pytorch, module), inputs, frames))
        model = to_int8(passes.ShapeInferencePass()(model).model, feeds)
    while len(model.graph.outputs) > len(outputs):
        branches.branch_on(model.graph, model.graph.outputs.pop())
    # The exporter notes each node's source line, with the paths of the machine that it ran on.
    cleaning = passes.ClearMetadataAndDocStringPass(), passes.RemoveUnusedNodesPass(), passes.RemoveUnusedOpsetsPass()
    ir.passes.Sequential(*cleaning, passes.NameFixPass())(model)
    notes = {"format": FORMAT, "precision": options.precision} | notes
    model.metadata_props.clear()
    model.metadata_props.update({key: json.dumps(value, default=str) for key, value in notes.items()})
    ir.save(model, path)
    return compare(path, module, inputs, frames, options.precision)


def _traced(module: nn.Module, inputs: dict[str, Tensor], outputs: list[str], opset: int, dynamic_shapes: Any) -> Any:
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
                opset_version=opset,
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
    return program.model
