import copy
import runpy
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import onnx
import pytest
import torch
from mmengine import ConfigDict
from torch import nn

import gold_seg
from gold_seg.cli import main
from gold_seg.gated.tracking import SCALARS
from tests.export.graphs import on_onnxruntime, played, unlisted_by_tensorrt
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, foggy_samples, logits_of, street_model

pytestmark = pytest.mark.slow
STREET = ["--model", str(STREET_CONFIG), "--checkpoint", str(STREET_WEIGHTS)]
CALIBRATION = Path(gold_seg.__file__).parent / "assets/street_calibration.safetensors"
#: So wide that this fog leaves the gate half open.
GATE = {"gate_start": 0.1, "gate_full": 6}
EXAMPLE = Path(__file__).parents[2] / "examples/run_onnx.py"


def normalised(frames):
    preprocessor = street_model().data_preprocessor
    images = torch.tensor(np.stack(frames)).permute(0, 3, 1, 2)
    return ((images - preprocessor.mean) / preprocessor.std)[:, None].contiguous().numpy()


@pytest.fixture(scope="module")
def drive():
    """Fog, with a black frame in it."""
    fog = [image for image, _ in foggy_samples(5)]
    return [*fog[:2], np.zeros_like(fog[0]), *fog[2:]]


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    path = tmp_path_factory.mktemp("graph") / "model.onnx"
    words = ["--calibration", str(CALIBRATION), "--cfg-options", *(f"method.{k}={v}" for k, v in GATE.items())]
    words += ["--opset", "17", "--size", "128", "256", "--out", str(path)]
    assert main(["export", *STREET, "--adapting", *words]) == 0
    return path


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    torch.manual_seed(0)
    path = tmp_path_factory.mktemp("small") / "small.onnx"
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Conv2d(4, 3, 1))
    weights = copy.deepcopy(model.double().state_dict())
    gold_seg.export_onnx(model, torch.rand(1, 3, 16, 16).double(), path, mean=[0], std=[1])
    assert model.training and all(torch.equal(value, weights[key]) for key, value in model.state_dict().items())
    assert model[0].weight.dtype == torch.double
    return model.float(), path


def test_a_calibrated_graph_with_a_half_open_gate_adapts_as_pytorch_does(graph, drive):
    model = street_model()
    adaptation = gold_seg.adapt(model, calibration=CALIBRATION, **GATE)
    for frame, (logits, _, gate) in zip(drive, on_onnxruntime(graph, normalised(drive)), strict=True):
        np.testing.assert_allclose(logits[0], logits_of(model, frame), atol=5e-3)
        assert 0.05 < gate < 0.95 and gate == pytest.approx(adaptation.signals["gate"], abs=1e-4)


def test_openvino_adapts_as_onnxruntime_does(graph, drive, monkeypatch):
    monkeypatch.setitem(sys.modules, "openvino_telemetry", None)
    import openvino

    compiled, inputs = (
        openvino.Core().compile_model(graph, "CPU", {"INFERENCE_PRECISION_HINT": "f32"}),
        normalised(drive),
    )
    ours = played(lambda given: compiled(given).to_tuple(), inputs, tuple(compiled.input("state").shape))
    for first, second in zip(ours, on_onnxruntime(graph, inputs), strict=True):
        np.testing.assert_allclose(first[0], second[0], atol=5e-3)


def test_the_graph_has_fixed_shapes_and_standard_operators_with_no_branch(graph):
    model = onnx.shape_inference.infer_shapes(onnx.load(graph), strict_mode=True)
    assert [each.name for each in model.graph.output] == ["logits", "next_state", "shift", "gate"]
    assert {node.domain for node in model.graph.node} == {""} and not model.functions
    assert not {node.op_type for node in model.graph.node} & {"If", "Loop", "Scan", "NonZero", "SplitToSequence"}
    assert all(side.dim_value for each in model.graph.value_info for side in each.type.tensor_type.shape.dim)


def test_tensorrt_lists_every_operator_and_type(graph, small):
    assert [each.version for path in (graph, small[1]) for each in onnx.load(path).opset_import] == [17, 20]
    assert not unlisted_by_tensorrt(graph) and not unlisted_by_tensorrt(small[1])


def test_a_graph_from_python_has_the_metadata_that_the_example_reads(small):
    example, bgr = runpy.run_path(str(EXAMPLE))["Graph"](small[1]), np.full((8, 8, 3), (0, 51, 255), np.uint8)
    np.testing.assert_allclose(example.prepared(bgr)[0, :, 0, 0], [1, 0.2, 0])
    assert example(bgr)[0].shape == (8, 8) and len(example.notes["palette"]) == 3


def test_the_python_example_needs_no_pytorch(graph, drive, tmp_path):
    writer = cv2.VideoWriter(str(tmp_path / "drive.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 10, (256, 128))
    for frame in drive:
        writer.write(frame[..., ::-1].copy())
    writer.release()
    script = f"import runpy, sys; sys.modules.update(torch=None); runpy.run_path({str(EXAMPLE)!r}, run_name='__main__')"
    files = graph, tmp_path / "drive.avi", tmp_path / "overlay.mp4"
    gates = subprocess.check_output([sys.executable, "-c", script, *files], text=True).split()[1::2]
    assert len(gates) == len(drive) and all(0 < float(gate) < 1 for gate in gates)
    assert cv2.VideoCapture(str(files[2])).get(cv2.CAP_PROP_FRAME_COUNT) == len(drive)


def test_a_plain_module_exports_and_adapts_as_in_pytorch(small):
    model, inputs = copy.deepcopy(small[0]), torch.rand(5, 1, 3, 16, 16)
    gold_seg.adapt(model, mean=[0], std=[1])
    for images, (logits, _, gate) in zip(inputs, on_onnxruntime(small[1], inputs.numpy()), strict=True):
        np.testing.assert_allclose(logits, model(images), atol=1e-4)
        assert gate == 1


def test_the_state_stays_finite_over_thousands_of_frames_of_any_kind(small):
    random = np.random.default_rng(0)
    scales = random.choice([1, 1, 1, 0.2, 0, 1e-20, 1e20, np.nan, np.inf], 2000)
    inputs, before = ((scale * random.random((1, 3, 16, 16))).astype(np.float32) for scale in scales), None
    for scale, (logits, state, _) in zip(scales, on_onnxruntime(small[1], inputs), strict=True):
        assert np.isfinite(state).all() and (scale == 1e20 or np.isfinite(logits).all())
        assert before is None or (state != before).any() == (scale in (1, 0.2))
        before = state


def test_a_view_that_is_not_finite_leaves_its_neighbour_alone(small, tmp_path):
    gold_seg.export_onnx(small[0], torch.rand(2, 3, 16, 16), tmp_path / "pair.onnx", mean=[0], std=[1])
    frames = np.random.default_rng(0).random((2, 2, 3, 16, 16), np.float32)
    frames[1, 0, 1, 5, 5] = np.nan
    found, swapped = (
        list(on_onnxruntime(tmp_path / "pair.onnx", each))[1][0] for each in (frames, frames[:, ::-1].copy())
    )
    np.testing.assert_allclose(found[1], swapped[0], atol=1e-5)
    assert np.ptp(found[0], (1, 2)).max() < 1e-5 and np.ptp(found[1], (1, 2)).min() > 0.01


def test_sliding_windows_are_one_frame_of_their_camera(drive, tmp_path, capsys):
    model, inputs = street_model(), normalised(drive[:2])
    model.test_cfg = ConfigDict(mode="slide", crop_size=(128, 160), stride=(128, 96))
    # Few tracked layers are quick to trace.
    settings, path = {"depth": 0.25}, tmp_path / "slide.onnx"
    gold_seg.export_onnx(model, torch.from_numpy(inputs[0]), path, cameras=2, **settings)
    assert "def forward" not in capsys.readouterr().err
    gold_seg.adapt(model, **settings)
    beside_black = np.concatenate([normalised([drive[2]] * 2), inputs], 1)
    for count, (logits, state, _) in enumerate(on_onnxruntime(path, beside_black)):
        assert state[:, -SCALARS].tolist() == [0, count + 1]
        assert (logits[1].argmax(0) == logits_of(model, drive[count]).argmax(0).numpy()).mean() > 0.9


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([*STREET, "--adapting"], "--size"),
        ([*STREET, "--size", "8", "8", "--cameras", "2"], "--cameras needs --adapting"),
        ([*STREET, "--size", "8", "8", "--adapting", "--cameras", "0"], "between 1 and 64 cameras"),
        ([*STREET, "--size", "8", "8", "--precision", "int8"], "--input"),
        ([*STREET, "--size", "8", "8", "--opset", "16"], "between 17 and"),
        (["run", "--precision", "fp16"], "ends in .onnx"),
        (["run", "--adapting"], "--model"),
        ([*STREET, "--size", "8", "8", "--calibration", "file"], "needs --adapting"),
        ([*STREET, "--adapting", "--size", "8", "8", "--out", "model.pth"], ".onnx"),
    ],
)
def test_a_mistake_is_named(words, cause, capsys):
    assert main(["export", *words]) == 2 and cause in capsys.readouterr().err


def test_a_model_without_batchnorm_is_sent_to_calibrate(tmp_path):
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.GroupNorm(2, 4), nn.Conv2d(4, 3, 1))
    with pytest.raises(gold_seg.UserError, match="gold-seg calibrate"):
        gold_seg.export_onnx(model, torch.rand(1, 3, 16, 16), tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())
