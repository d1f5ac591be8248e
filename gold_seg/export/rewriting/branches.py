"""A `Where` computes both of its sides, and an `If` only one."""

from onnxscript import ir

from gold_seg.export.rewriting.nodes import upstream


def branch_on(graph: ir.Graph, condition: ir.Value) -> None:
    """Every `Where` on this scalar goes into one `If`, along with the nodes that only one side needs."""
    choices = [node for node, index in condition.uses() if node.op_type == "Where" and index == 0]
    sides = [[value for node in choices if (value := node.inputs[index]) is not None] for index in (1, 2)]
    first, second = map(upstream, sides)
    always = upstream(graph.outputs, lambda node, value: node not in choices or value is condition) | (first & second)
    branches = {
        name: _branch(graph, name, [node for node in graph if node in nodes and node not in always], values)
        for name, nodes, values in zip(("then_branch", "else_branch"), (first, second), sides, strict=True)
    }
    node = ir.node("If", [condition], branches, num_outputs=len(choices))
    graph.append(node)
    old = [choice.outputs[0] for choice in choices]
    ir.convenience.replace_all_uses_with(old, node.outputs, replace_graph_outputs=True)
    graph.remove(choices, safe=True)
    for value, new in zip(old, node.outputs, strict=True):
        new.name, new.type, new.shape = value.name, value.type, value.shape
    graph.sort()


def _branch(graph: ir.Graph, name: str, nodes: list[ir.Node], results: list[ir.Value]) -> ir.Graph:
    graph.remove(nodes)
    ends = [ir.node("Identity", [value]) for value in results]
    for end, value in zip(ends, results, strict=True):
        end.outputs[0].type, end.outputs[0].shape = value.type, value.shape
    # ONNX Runtime repacks a convolution only if its weights are in the same branch.
    copies: dict[ir.Value, ir.Value] = {}
    for node in nodes + ends:
        for index, read in enumerate(node.inputs):
            if read is not None and read.is_initializer():
                copy = ir.Value(name=f"{name}.{read.name}", type=read.type, shape=read.shape)
                copy.const_value = read.const_value
                node.replace_input_with(index, copies.setdefault(read, copy))
    outputs = [end.outputs[0] for end in ends]
    return ir.Graph([], outputs, nodes=nodes + ends, initializers=list(copies.values()), name=name)
