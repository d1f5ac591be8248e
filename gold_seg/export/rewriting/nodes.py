"""Finding and adding a graph's nodes."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from onnxscript import ir


def upstream(values: Iterable[ir.Value], follow: Callable[[ir.Node, ir.Value], bool] | None = None) -> set[ir.Node]:
    """The nodes that these values come from, by the inputs that `follow` allows."""
    found: set[ir.Node] = set()
    waiting = list(values)
    while waiting:
        if (node := waiting.pop().producer()) is not None and node not in found:
            found.add(node)
            waiting += [value for value in _read_by(node) if follow is None or follow(node, value)]
    return found


def network_nodes(graph: ir.Graph) -> set[ir.Node]:
    """The model's own nodes. Those of the guard and the statistics reach the logits through no feature map."""
    if len(graph.inputs) == 1:  # a frozen graph
        return set(graph)
    return upstream(graph.outputs[:1], lambda _, value: _is_feature_map(value))


def inserted(before: ir.Node, operator: str, *inputs: ir.Value, **attributes: Any) -> ir.Value:
    """The output of a new node."""
    assert before.graph is not None
    node = ir.node(operator, inputs, attributes)
    before.graph.insert_before(before, node)
    return node.outputs[0]


def constant(graph: ir.Graph, array: np.ndarray) -> ir.Value:
    tensor, number = ir.tensor(array), len(graph.initializers)
    while (name := f"constant_{number}") in graph.initializers:
        number += 1
    value = ir.Value(name=name, type=ir.TensorType(tensor.dtype), shape=ir.Shape(array.shape), const_value=tensor)
    graph.register_initializer(value)
    return value


def _is_feature_map(value: ir.Value) -> bool:
    return value.shape is None or sum(side != 1 for side in value.shape[1:]) > 1


def _read_by(node: ir.Node) -> Iterator[ir.Value]:
    """Its inputs, and what its branches read."""
    yield from (value for value in node.inputs if value is not None)
    for attribute in node.attributes.values():
        if attribute.type == ir.AttributeType.GRAPH:
            for inner in attribute.as_graph():
                yield from _read_by(inner)
