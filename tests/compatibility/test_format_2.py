"""A mentor, a lesson, states with cameras and a graph, as two releases stored them for a tiny trained model."""

import copy
import hashlib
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
from gold_seg.models.files.checkpoints import read_checkpoint
from gold_seg.storage import load_tree, save_tree
from tests.compatibility.stored import log, results, resume

STORED = Path(__file__).with_name("format_2_1cc1ae3")
#: It ran on the first one's model and frames.
LATER = STORED.with_name("format_2_34134b3")
COMMANDS = {folder.name: json.loads((folder / "commands.json").read_text()) for folder in (STORED, LATER)}
LEARNERS = torch.load(LATER / "adaptations.pth", weights_only=True)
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


def without_retired(keywords):
    return {key: value for key, value in keywords.items() if key in ("cameras", "calibration")}


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), [(release, name) for release in COMMANDS for name in COMMANDS[release]])
def test_a_stopped_run_goes_on_to_the_same_end(release, name):
    if name == "mentor":
        pytest.importorskip("transformers")
    shutil.copytree(STORED.with_name(release), ".", dirs_exist_ok=True)
    resume(COMMANDS[release][name], f"stopped/{name}")
    # A lesson goes on as it did. The others go on as today's method, from what they had learnt.
    margin = 0.02 if name == "gold_taught" else 2
    assert results(f"stopped/{name}")["miou"] == pytest.approx(results(f"finished/{name}")["miou"], abs=margin)
    last, wanted = (log(f"{folder}/{name}")[-1] for folder in ("stopped", "finished"))
    assert last["confidence"] == pytest.approx(wanted["confidence"], rel=0.1)
    for figure in ("shift", "gate"):
        assert last["signals"].get(figure, 0) == pytest.approx(wanted["signals"].get(figure, 0), rel=5e-3)


@pytest.mark.parametrize("name", ["gold", "budget", "mentored", "lesson"])
def test_what_a_retired_learner_had_learnt_acts_until_the_gate_shuts(model, name):
    shutil.copytree(LATER, ".", dirs_exist_ok=True)
    saved, night, day = LEARNERS[name], LEARNERS["frames"][6].float(), FRAMES[0, 1:]
    plain, source = model(night), model(day)
    with gold_seg.adapt(model, **without_retired(saved["keywords"])) as adaptation:
        adaptation.load_state_dict(saved["state"])
        adaptation.load_state_dict(adaptation.state_dict())
        assert_close(adaptation.frozen_weights(), saved["weights"], atol=1e-5, rtol=1e-4)
        assert (model(night) - saved["next"]).norm() < 0.01 * (plain - saved["next"]).norm()
        assert torch.equal([model(day) for _ in range(8)][-1], source)
        assert not any(each.requires_grad for each in model.parameters())


def test_a_refused_state_changes_nothing(model):
    broken = copy.deepcopy(LEARNERS["budget"]["state"])
    del broken["sha256"], broken["state"]["subspace"]["adapter"]
    with gold_seg.adapt(model) as adaptation:
        expected = [model(each[:1]) for each in FRAMES[:3]]
        adaptation.reset()
        with pytest.raises(gold_seg.UserError, match="incomplete"):
            adaptation.load_state_dict(broken)
        assert_close([model(each[:1]) for each in FRAMES[:3]], expected, atol=0, rtol=0)


def test_what_was_saved_from_a_compile_wrapper_still_loads(model):
    """It went by the wrapper's names, for the layers and in the hash of the weights."""
    wrapper, digest = torch.compile(model, backend="eager"), hashlib.sha256()
    for name, tensor in sorted(wrapper.state_dict().items()):
        if tensor.is_floating_point():
            digest.update(f"{name}{list(tensor.shape)}".encode() + tensor.numpy().tobytes())
    content = load_tree(path := Path("calibration.safetensors"), "calibration")
    layers = [layer | {"name": f"_orig_mod.{layer['name']}"} for layer in content["layers"]]
    save_tree(path, "calibration", content | {"weights": digest.hexdigest(), "layers": layers})
    state = copy.deepcopy(SAVED["gold"]["state"]) | {"weights": digest.hexdigest()}
    own = state["state"]
    for holder, key in ((own, "trained"), (own["statistics"], "current"), (own["statistics"], "running")):
        holder[key] = {f"_orig_mod.{name}": value for name, value in holder[key].items()}
    with gold_seg.adapt(wrapper, calibration=path) as adaptation:
        adaptation.load_state_dict(state)
        adaptation.freeze()
        assert_close(wrapper(FRAMES[7, :1]), SAVED["gold"]["frozen"], atol=1e-4, rtol=1e-4)


def test_a_stored_audit_is_in_the_report():
    assert main(["report", str(LATER / "finished/gold_audited"), "--out", "report.html"]) == 0
    assert "agreement with the mentor went from" in Path("report.html").read_text()


@pytest.mark.parametrize("name", ["gold", "cameras", "cameras_gradient_free", "cameras_taught"])
def test_a_state_from_python_predicts_as_it_did_and_goes_on(model, name):
    saved = SAVED[name]
    rows = saved["keywords"].get("cameras", 1)
    plain = model(FRAMES[6, :rows])
    with gold_seg.adapt(model, **without_retired(saved["keywords"])) as adaptation:
        adaptation.load_state_dict(saved["state"])
        adaptation.freeze()
        assert_close(model(FRAMES[7, :rows]), saved["frozen"], atol=1e-4, rtol=1e-4)
        adaptation.freeze(False)
        found = model(FRAMES[6, :rows])
    # It goes on with today's blend weights, which a state doesn't change. A lesson brings its own.
    assert (found - saved["next"]).norm() < (0.01 if name == "cameras_taught" else 0.5) * (plain - saved["next"]).norm()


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


@pytest.mark.slow
def test_what_is_exported_with_a_lesson_carries_the_frames_that_it_learnt(model):
    onnx = pytest.importorskip("onnx")
    shutil.copytree(LATER, ".", dirs_exist_ok=True)
    learnt = load_tree(Path("lesson.safetensors"), "calibration")["trained_on"]
    assert main([*COMMANDS[LATER.name]["gold_taught"].split(), "--work-dir", "run"]) == 0
    assert main(["export", "run", "--out", "frozen.pth"]) == main(["export", "run", "--out", "frozen.onnx"]) == 0
    gold_seg.export_onnx(model, FRAMES[0, :1], "adapting.onnx", calibration="lesson.safetensors")
    assert learnt and read_checkpoint("frozen.pth").trained_on["signatures"] == learnt
    for graph in ("frozen.onnx", "adapting.onnx"):
        notes = {each.key: each.value for each in onnx.load(graph).metadata_props}
        assert json.loads(notes["trained_on"])["signatures"] == learnt
