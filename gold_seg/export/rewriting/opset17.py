"""From opset 18, the lowest that PyTorch writes, to 17. ONNX's own converter stops at `Split` and `Resize`."""

import math

import numpy as np
import onnx
from onnxscript import ir

from gold_seg.errors import UserError
from gold_seg.export.rewriting.nodes import constant

#: The version of the file format that came with opset 17.
IR_VERSION = 8


def to_opset_17(model: ir.Model) -> None:
    for node in model.graph:
        if not onnx.defs.has(node.op_type, 17):
            raise _too_new(node.op_type)
        old, new = (onnx.defs.get_schema(node.op_type, version) for version in (17, 18))
        if node.op_type.startswith("Reduce") and "axes" in old.attributes:
            if len(node.inputs) > 1 and (axes := node.inputs[1]) is not None:
                if axes.const_value is None:
                    raise _too_new(f"{node.op_type} over computed axes")
                node.attributes["axes"] = ir.AttrInt64s("axes", axes.const_value.numpy().ravel().tolist())
            node.resize_inputs(1)
        if node.op_type == "Split" and node.attributes.pop("num_outputs", None) is not None:
            _give_sizes(model.graph, node)
        for name in node.attributes.keys() - old.attributes.keys():
            value, usual = node.attributes.pop(name).value, new.attributes[name].default_value
            if not usual.type or value not in (usual.i, usual.s.decode()):
                raise _too_new(f"{node.op_type} with {name}={value}")
        if len(node.inputs) > old.max_input:
            raise _too_new(f"{node.op_type} with {new.inputs[old.max_input].name}")
        node.version = None
    model.opset_imports[""], model.ir_version = 17, IR_VERSION
    ir.passes.common.RemoveUnusedNodesPass()(model)


def _give_sizes(graph: ir.Graph, split: ir.Node) -> None:
    """Opset 17 makes equal parts, unless it is given their sizes."""
    whole = split.inputs[0]
    length = whole.shape[split.attributes.get_int("axis", 0)] if whole is not None and whole.shape else None
    if isinstance(length, int):
        part = math.ceil(length / len(split.outputs))
        sizes = [min(part, length - start) for start in range(0, length, part)]
        split.resize_inputs(2)
        split.replace_input_with(1, constant(graph, np.array(sizes, np.int64)))


def _too_new(what: str) -> UserError:
    return UserError(f"The model uses {what}, which opset 17 lacks. Export it at opset 18 or later.")
