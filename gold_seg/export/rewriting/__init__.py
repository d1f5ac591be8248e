"""Changes to a traced ONNX graph. Only these modules need the extra `onnx` when they are imported."""
