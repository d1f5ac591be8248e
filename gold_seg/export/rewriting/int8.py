"""Convolutions and linear layers in int8, as TensorRT takes them: symmetric, and with the bias in float32."""

import logging
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from onnxruntime.quantization import CalibrationDataReader, quantize_static
from onnxscript import ir

from gold_seg.export.rewriting.nodes import network_nodes, upstream

WEIGHTED = ("Conv", "ConvTranspose", "Gemm", "MatMul")


class _Reader(CalibrationDataReader):
    def __init__(self, feeds: Iterator[dict[str, np.ndarray]]) -> None:
        self.feeds = feeds

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(self.feeds, None)


def to_int8(model: ir.Model, feeds: Iterator[dict[str, np.ndarray]]) -> ir.Model:
    """The `feeds` set the ranges. The first layer stays float32, since a dark frame fills few of its 255 levels."""
    layers = {
        node
        for node in network_nodes(model.graph)
        if node.op_type in WEIGHTED and any(value is not None and value.is_initializer() for value in node.inputs)
    }
    later = [node.name for node in layers if len(upstream(node.outputs) & layers) > 1]
    if not later:
        return model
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
                nodes_to_quantize=later,
                per_channel=True,
                extra_options={"ActivationSymmetric": True, "QuantizeBias": False},
            )
            return ir.load(after)
    finally:
        logging.root.removeHandler(silence)
