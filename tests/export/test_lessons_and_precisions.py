"""All on the one tiny model that has a lesson."""

import functools
import io
import sys
from contextlib import redirect_stdout

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import TensorProto
from onnx.reference import ReferenceEvaluator
from onnxscript import ir

import gold_seg
from gold_seg.export import onnx_file
from tests.export.graphs import inspected, on_onnxruntime, played, unlisted_by_tensorrt, with_branches
from tests.mentors import command, scenes

pytestmark = pytest.mark.slow
CLEAN, NIGHT = scenes(8, 5)[0], scenes(4, 6, "night")[0]
#: The lesson comes on, outlasts a black frame, and goes off.
DRIVE = torch.cat([CLEAN[:2], NIGHT[:3], 0 * NIGHT[:1], NIGHT[3:], CLEAN[2:]])[:, None]


@pytest.fixture(scope="module")
def graphs(school, tmp_path_factory):
    """By precision: the file, and what the command printed. They share one trace, which takes most of the time."""
    found, traces, trace = {}, [], onnx_file._traced

    def traced_once(*arguments):
        traces[:] = traces or [ir.to_proto(trace(*arguments)).SerializeToString()]
        return ir.from_proto(onnx.load_from_string(traces[0]))

    words = *school.flags, "--calibration", school.lesson, "--adapting", "--size", 48, 64, "--opset", 17
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(onnx_file, "_traced", traced_once)
        patch.setitem(sys.modules, "transformers", None)
        for precision in ("fp32", "fp16", "int8"):
            path = tmp_path_factory.mktemp(precision) / "model.onnx"
            frames = ("--input", school.clean) if precision == "int8" else ()
            with redirect_stdout(io.StringIO()) as printed:
                assert command("export", *words, "--precision", precision, *frames, "--out", path) == 0
            found[precision] = path, printed.getvalue()
    return found


@pytest.fixture(scope="module")
def rig(school, tmp_path_factory):
    path = tmp_path_factory.mktemp("rig") / "model.onnx"
    gold_seg.export_onnx(school.model(), DRIVE[0], path, calibration=school.lesson, cameras=2, opset=17)
    return path


@pytest.fixture(scope="module")
def in_pytorch(school):
    @functools.cache
    def play(camera=0):
        model = school.model()
        with gold_seg.adapt(model, calibration=school.lesson) as adaptation:
            frames = DRIVE.roll(3 * camera, 0)
            logits, gates = zip(*((model(each).numpy(), adaptation.signals["gate"]) for each in frames), strict=True)
        return np.concatenate(logits), np.array(gates)

    return play


def stacked(outputs):
    return [np.stack(each) for each in zip(*outputs, strict=True)]


def test_the_lesson_comes_on_and_goes_off_as_in_pytorch(graphs, in_pytorch):
    logits, _, gates = stacked(on_onnxruntime(graphs["fp32"][0], DRIVE.numpy()))
    assert gates[0] == 0 and (gates[3:7] == 1).all() and gates[-1] < 1
    np.testing.assert_allclose(gates, in_pytorch()[1], atol=1e-4)
    np.testing.assert_allclose(logits[:, 0], in_pytorch()[0], atol=2e-3)


def test_openvino_takes_the_same_branches(graphs, in_pytorch, monkeypatch):
    monkeypatch.setitem(sys.modules, "openvino_telemetry", None)
    import openvino

    compiled = openvino.Core().compile_model(graphs["fp32"][0], "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    outputs = played(lambda given: compiled(given).to_tuple(), DRIVE.numpy(), tuple(compiled.input("state").shape))
    np.testing.assert_allclose(stacked(outputs)[0][:, 0], in_pytorch()[0], atol=2e-3)


def test_only_the_first_layer_runs_outside_the_branches_and_all_weights_are_constants(graphs, rig):
    for path, expected in ((graphs["fp32"][0], [1, 2, 2]), (rig, [0, 0, 1, 2, 2])):
        counts = []
        for graph in with_branches(onnx.load(path).graph):
            weights = [node.input[1] for node in graph.node if node.op_type == "Conv"]
            assert set(weights) <= {each.name for each in graph.initializer}
            counts.append(len(weights))
        assert sorted(counts) == expected


def test_each_camera_predicts_as_a_model_of_its_own(rig, in_pytorch):
    logits, states, gates = stacked(on_onnxruntime(rig, torch.cat([DRIVE, DRIVE.roll(3, 0)], 1).numpy()))
    assert states.shape[1] == 2 and set((gates == 1).sum(1)) == {0, 1, 2}
    for camera in (0, 1):
        np.testing.assert_allclose(gates[:, camera], in_pytorch(camera)[1], atol=1e-4)
        np.testing.assert_allclose(logits[:, camera], in_pytorch(camera)[0], atol=2e-3)


def test_one_cameras_damage_stays_with_it(rig):
    session = onnxruntime.InferenceSession(rig)
    images, state = NIGHT[:2].numpy().copy(), np.zeros(session.get_inputs()[1].shape, np.float32)
    sound = session.run(None, {"input": images, "state": state})
    images[0, 0, 0, 0] = state[0, 0] = np.nan
    for found, expected in zip(session.run(None, {"input": images, "state": state}), sound, strict=True):
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found[1], expected[1], atol=1e-5)


def test_float16_holds_on_a_runtime_that_computes_in_it(graphs, in_pytorch):
    path = graphs["fp16"][0]
    nodes, types, _ = inspected(path)
    assert {types[node.output[0]] for node in nodes if node.op_type == "Conv"} == {TensorProto.FLOAT16}
    assert {types[node.input[0]] for node in nodes if node.op_type.startswith("Reduce")} == {TensorProto.FLOAT}
    evaluator, size = ReferenceEvaluator(str(path)), next(on_onnxruntime(path, DRIVE.numpy()))[1].shape
    logits, states, gates = stacked(played(functools.partial(evaluator.run, None), DRIVE.numpy(), size))
    assert logits.dtype == states.dtype == np.float32
    np.testing.assert_allclose(gates, in_pytorch()[1], atol=1e-2)
    assert (logits[:, 0].argmax(1) == in_pytorch()[0].argmax(1)).mean() > 0.997


def test_int8_from_clean_frames_holds_at_night_and_leaves_the_gate_alone(graphs, in_pytorch):
    nodes, _, _ = inspected(graphs["int8"][0])
    quantised = {node.output[0] for node in nodes if node.op_type == "DequantizeLinear"}
    assert [node.op_type for node in nodes if quantised & set(node.input)] == ["Conv", "Conv"]
    logits, _, gates = stacked(on_onnxruntime(graphs["int8"][0], DRIVE.numpy()))
    np.testing.assert_allclose(gates, in_pytorch()[1], atol=1e-4)
    assert (logits[:, 0].argmax(1) == in_pytorch()[0].argmax(1)).mean((1, 2)).min() > 0.98


def test_tensorrt_lists_every_operator_and_type(graphs, rig):
    for path in (*(path for path, _ in graphs.values()), rig):
        assert [each.version for each in onnx.load(path).opset_import] == [17]
        assert not unlisted_by_tensorrt(path)


def test_the_last_line_compares_the_graph_with_pytorch(graphs):
    lines = [printed.splitlines()[-1] for _, printed in graphs.values()]
    assert all("equal PyTorch's" in line for line in lines)
    full, half, eight = (float(line.split()[-1].rstrip(".")) for line in lines)
    assert full < 1e-3 and full < half < eight
