"""Convolutions and linear layers in int8, as TensorRT takes them: with symmetric inputs and weights.

Their outputs, from which the statistics are taken, stay float32.
"""

import logging
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from onnxruntime.quantization import CalibrationDataReader, quantize_static
from onnxscript import ir

from gold_seg.errors import UserError
from gold_seg.export.rewriting.nodes import network_nodes, upstream

WEIGHTED = ("Conv", "ConvTranspose", "Gemm", "MatMul")
#: Up to this fraction of the depth, a dark frame's activations are so weak that they would fill few of the 255 levels.
EARLY = 0.2


class _Reader(CalibrationDataReader):
    def __init__(self, feeds: Iterator[dict[str, np.ndarray]]) -> None:
        self.feeds = feeds

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(self.feeds, None)


def to_int8(model: ir.Model, feeds: Iterator[dict[str, np.ndarray]]) -> ir.Model:
    """The `feeds` set the ranges. The early layers and the last one stay float32."""
    layers = {
        node
        for node in network_nodes(model.graph)
        if node.op_type in WEIGHTED and any(value is not None and value.is_initializer() for value in node.inputs)
    }
    depths = {node.name: len(upstream(node.outputs) & layers) for node in layers}
    deepest = max(depths.values(), default=0)
    chosen = [name for name, depth in depths.items() if max(1, EARLY * deepest) < depth < deepest]
    if not chosen:
        raise UserError("The model has no layer between its first and last ones to run in int8. Export it in fp16.")
    form = {"ActivationSymmetric": True, "QuantizeBias": False, "OpTypesToExcludeOutputQuantization": list(WEIGHTED)}
    # The quantiser logs its advice to the root logger, which would give itself a handler for good.
    logging.root.addHandler(silence := logging.NullHandler())
    try:
        with TemporaryDirectory() as folder:
            before, after = Path(folder, "float32.onnx"), Path(folder, "int8.onnx")
            ir.save(model, before)
            quantize_static(
                before,
                after,
                _Reader(feeds),
                op_types_to_quantize=list(WEIGHTED),
                nodes_to_quantize=chosen,
                per_channel=True,
                extra_options=form,
            )
            return ir.load(after)
    finally:
        logging.root.removeHandler(silence)
