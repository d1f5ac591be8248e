"""A mentor, a lesson, states with cameras and a graph, as a release stored them for a tiny trained model."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import gold_seg
from gold_seg.cli import main
from tests.compatibility.test_stored_files import log, results

STORED = Path(__file__).with_name("format_2_1cc1ae3")
COMMANDS = json.loads((STORED / "commands.json").read_text())
SAVED = torch.load(STORED / "adaptations.pth", weights_only=True)
FRAMES = SAVED["frames"].float()


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


@pytest.fixture
def model():
    model = runpy.run_path("model.py")["build"]()
    model.load_state_dict(torch.load("model.pth", weights_only=True))
    return model.eval()


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_a_stopped_run_goes_on_to_the_same_end(name):
    if "mentor_every" in COMMANDS[name]:
        pytest.importorskip("transformers")
    assert main([*COMMANDS[name].split(), "--work-dir", f"stopped/{name}", "--resume"]) == 0
    assert results(f"stopped/{name}")["miou"] == pytest.approx(results(f"finished/{name}")["miou"], abs=0.02)
    last, wanted = (log(f"{folder}/{name}")[-1] for folder in ("stopped", "finished"))
    assert last["confidence"] == pytest.approx(wanted["confidence"], rel=1e-4)
    for figure in ("shift", "gate", "adapter_norm"):
        assert last["signals"][figure] == pytest.approx(wanted["signals"][figure], rel=5e-3)


@pytest.mark.parametrize("name", ["gold", "cameras", "cameras_gradient_free", "cameras_taught"])
def test_a_state_from_python_predicts_as_it_did_and_goes_on(model, name):
    saved = SAVED[name]
    rows = saved["keywords"].get("cameras", 1)
    plain = model(FRAMES[6, :rows])
    with gold_seg.adapt(model, **saved["keywords"]) as adaptation:
        adaptation.load_state_dict(saved["state"])
        adaptation.freeze()
        assert_close(model(FRAMES[7, :rows]), saved["frozen"], atol=1e-4, rtol=1e-4)
        adaptation.freeze(False)
        found = model(FRAMES[6, :rows])
    # The defaults may improve, so the next frame need only be much nearer to the release's than the source is.
    assert (found - saved["next"]).norm() < 0.25 * (plain - saved["next"]).norm()


@pytest.mark.slow
def test_the_lessons_graph_and_a_new_one_answer_as_the_release_did(model):
    onnxruntime = pytest.importorskip("onnxruntime")
    gold_seg.export_onnx(model, FRAMES[0], "new.onnx", calibration="lesson.safetensors", cameras=2)
    for graph in ("lesson.onnx", "new.onnx"):
        session = onnxruntime.InferenceSession(graph)
        state = np.zeros(session.get_inputs()[1].shape, np.float32)
        for images, (logits, _, shift, gate) in zip(FRAMES, SAVED["graph"], strict=False):
            found = session.run(["logits", "shift", "gate", "next_state"], {"input": images.numpy(), "state": state})
            assert_close([torch.from_numpy(each) for each in found[:3]], [logits, shift, gate], atol=1e-3, rtol=1e-3)
            state = found[3]
        assert gate.tolist() == [1, 0]
