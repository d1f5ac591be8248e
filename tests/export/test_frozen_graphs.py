"""What doesn't depend on adapting, on modules that are quick to trace."""

import numpy as np
import onnx
import pytest
import torch
import torch.nn.functional as F
from onnx.reference import ReferenceEvaluator
from onnxruntime.transformers.float16 import convert_float_to_float16
from onnxruntime.transformers.onnx_model import OnnxModel
from torch import nn

import gold_seg
from gold_seg.core.guard import is_finite
from gold_seg.export.comparison import compare
from gold_seg.export.onnx_file import write_onnx
from gold_seg.export.options import GraphOptions

pytestmark = pytest.mark.slow


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, images):
        return self.function(images)


def written(module, images, path, *options):
    write_onnx(module, {"input": images}, ["logits"], path, {}, GraphOptions(*options), [images])
    return onnx.load(path)


def test_a_dark_frame_is_finite_after_another_tool_has_lowered_the_guard(tmp_path):
    dark = torch.full((1, 3, 128, 128), -2.0)
    graph = written(Function(lambda images: is_finite(images).float().view(1, 1)), dark, tmp_path / "guard.onnx")
    lowered = OnnxModel(convert_float_to_float16(graph, keep_io_types=True))
    lowered.topological_sort()
    evaluator, frame = ReferenceEvaluator(lowered.model), dark.numpy()
    for value, finite in ((-2, 1), (np.inf, 0), (np.nan, 0)):
        frame[0, 0, 0, 0] = value
        assert evaluator.run(None, {"input": frame})[0] == finite


def test_float16_takes_a_variance_beyond_its_range(tmp_path):
    norm, images = nn.BatchNorm2d(2), torch.rand(1, 2, 4, 4) * torch.tensor([3000, 1e-3]).view(2, 1, 1)
    norm.running_var[:], norm.eps = torch.tensor([1e6, 1e-8]), 1e-9
    (logits,) = ReferenceEvaluator(written(norm, images, tmp_path / "norm.onnx", "fp16")).run(
        None, {"input": images.numpy()}
    )
    np.testing.assert_allclose(logits, norm(images).detach(), rtol=1e-2, atol=1e-2)


def test_opset_17_has_unequal_chunks_and_the_comparison_sees_a_wrong_graph(tmp_path, caplog):
    module = Function(lambda images: F.interpolate(images.chunk(2, 1)[1] - images.amax(1, True), scale_factor=2))
    images, path = torch.rand(1, 5, 4, 4), tmp_path / "chunks.onnx"
    onnx.checker.check_model(written(module, images, path, "fp32", 17), full_check=True)
    assert "100.00%" in compare(path, module, {}, [images], "fp32") and "strays" not in caplog.text
    assert " 0.00%" in compare(path, Function(lambda images: -module(images)), {}, [images], "fp32")
    assert "strays" in caplog.text


def test_what_opset_17_lacks_is_named(tmp_path):
    module = Function(lambda images: F.interpolate(images, (2, 2), mode="bilinear", antialias=True))
    with pytest.raises(gold_seg.UserError, match="Resize with antialias=1"):
        written(module, torch.rand(1, 3, 8, 8), tmp_path / "smooth.onnx", "fp32", 17)
