"""The network in float16. The graph's inputs and outputs, the guard and the statistics stay float32."""

import numpy as np
from onnxscript import ir

from gold_seg.export.rewriting.nodes import constant, inserted, network_nodes

HALF, FLOAT = ir.DataType.FLOAT16, ir.DataType.FLOAT
LIMITS = np.finfo(np.float16)


def to_float16(graph: ir.Graph) -> None:
    network = {node for node in network_nodes(graph) if node.op_type not in ("Cast", "CastLike")}
    for node in network:
        if node.op_type == "BatchNormalization":
            _fold_statistics(graph, node)
    lowered: set[ir.Value] = set()
    converted: dict[ir.Value, ir.Value] = {}
    for node in list(graph):
        # The statistics' sample of a map is taken first, and then widened.
        half = node in network or (node.op_type == "Slice" and node.inputs[0] in lowered)
        half &= any(value is not None and (value.dtype == FLOAT or value in lowered) for value in node.inputs)
        for index, value in enumerate(node.inputs):
            wanted = half and not (node.op_type == "Resize" and index)
            if value is not None and (value.dtype == FLOAT if wanted else value in lowered):
                if value not in converted:
                    converted[value] = _converted(graph, node, value, HALF if wanted else FLOAT)
                node.replace_input_with(index, converted[value])
        for value in node.outputs:
            if half and value.dtype == FLOAT:
                value.type = ir.TensorType(HALF)
                lowered.add(value)
    for index, value in enumerate(graph.outputs):
        if value in lowered:
            name, value.name = value.name, f"{value.name}_float16"
            output = ir.Value(name=name, type=ir.TensorType(FLOAT), shape=value.shape)
            graph.append(ir.node("Cast", [value], {"to": FLOAT}, outputs=[output]))
            graph.outputs[index] = output


def _converted(graph: ir.Graph, reader: ir.Node, value: ir.Value, dtype: ir.DataType) -> ir.Value:
    if value.const_value is None:
        cast = inserted(reader, "Cast", value, to=dtype)
        cast.type, cast.shape = ir.TensorType(dtype), value.shape
        return cast
    array = value.const_value.numpy()
    # An epsilon must not become 0, nor a large bound infinite.
    within = np.sign(array) * np.abs(array).clip(LIMITS.smallest_subnormal if array.size == 1 else 0, LIMITS.max)
    return constant(graph, np.where(np.isfinite(array), within, array).astype(np.float16))


def _fold_statistics(graph: ir.Graph, norm: ir.Node) -> None:
    """A variance may lie outside float16's range, so a scale and a shift are worked out beforehand."""
    weight, bias, mean, variance = (value for value in norm.inputs[1:] if value is not None)
    assert norm.inputs[0] is not None and norm.inputs[0].shape is not None
    eps, width = norm.attributes.get_float("epsilon", 1e-5), norm.inputs[0].shape.dims[1]
    assert isinstance(width, int)
    padded = inserted(norm, "Add", variance, constant(graph, np.array(eps, np.float32)))
    scale = inserted(norm, "Div", weight, inserted(norm, "Sqrt", padded))
    shift = inserted(norm, "Sub", bias, inserted(norm, "Mul", mean, scale))
    neutral = [constant(graph, np.full(width, each, np.float32)) for each in (0, 1 - eps)]
    for index, value in enumerate([scale, shift, *neutral], 1):
        value.type = ir.TensorType(FLOAT)
        norm.replace_input_with(index, value)
