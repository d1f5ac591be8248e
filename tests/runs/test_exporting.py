import json
import shutil
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch

import gold_seg
from gold_seg.cli import main
from gold_seg.models.builtin_classifier import build
from gold_seg.models.files.checkpoints import weights_digest
from gold_seg.storage import load_tree, save_tree
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, foggy_samples, logits_of, street_model

STOCK_MMSEG = """
import sys
sys.modules["gold_seg"] = None
import numpy
from mmseg.apis import inference_model, init_model
config, checkpoint, frame, out = sys.argv[1:]
model = init_model(config, checkpoint, "cpu")
model.cfg.test_pipeline = [dict(type="LoadImageFromFile"), dict(type="PackSegInputs")]
assert model.dataset_meta["classes"][0] == "road"
numpy.save(out, inference_model(model, frame).pred_sem_seg.data[0])
"""


@pytest.fixture(scope="module")
def run(segment, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    segment(out)
    return out


@pytest.fixture(scope="module")
def frozen():
    """The last frame, and what the model predicts for it, frozen after the same drive."""
    model, frames = street_model().to(memory_format=torch.channels_last), [each for each, _ in foggy_samples(12)]
    adaptation = gold_seg.adapt(model)
    for frame in frames:
        logits_of(model, frame)
    adaptation.freeze()
    ids = logits_of(model, frames[-1]).argmax(0).numpy()
    assert (logits_of(street_model(), frames[-1]).argmax(0).numpy() == ids).mean() < 0.9
    return frames[-1], ids


@pytest.mark.slow
def test_stock_mmseg_predicts_as_the_frozen_model(run, frozen, drive, tmp_path):
    assert main(["export", str(run), "--out", str(tmp_path / "adapted.pth")]) == 0
    files = STREET_CONFIG, tmp_path / "adapted.pth", drive / "images/11.png", tmp_path / "ids.npy"
    subprocess.run([sys.executable, "-c", STOCK_MMSEG, *files], check=True, capture_output=True)
    assert (np.load(tmp_path / "ids.npy") == frozen[1]).mean() >= 0.999


@pytest.mark.slow
def test_onnxruntime_predicts_as_the_frozen_model(run, frozen, drive, tmp_path, capsys):
    assert main(["export", str(run), "--input", str(drive / "images"), "--out", str(tmp_path / "adapted.onnx")]) == 0
    assert "predictions on 4 frames equal PyTorch's" in capsys.readouterr().out.splitlines()[-1]
    session = onnxruntime.InferenceSession(tmp_path / "adapted.onnx")
    preprocessing = json.loads(session.get_modelmeta().custom_metadata_map["preprocessing"])
    image = ((frozen[0] - preprocessing["mean"]) / preprocessing["std"]).astype(np.float32)
    (logits,) = session.run(["logits"], {"input": image.transpose(2, 0, 1)[None]})
    assert (logits[0].argmax(0) == frozen[1]).mean() >= 0.999


@pytest.mark.slow
def test_a_classifier_becomes_a_plain_state_dict(classify, tmp_path):
    classify(tmp_path)
    for name in ("adapted.pth", "adapted.onnx"):
        assert main(["export", str(tmp_path), "--out", str(tmp_path / name)]) == 0
    model, images = build(), torch.rand(3, 3, 32, 32)
    source = model(images)
    model.load_state_dict(torch.load(tmp_path / "adapted.pth", weights_only=True))
    (logits,) = onnxruntime.InferenceSession(tmp_path / "adapted.onnx").run(None, {"input": images.numpy()})
    torch.testing.assert_close(torch.from_numpy(logits), model(images), atol=1e-3, rtol=1e-3)
    assert not torch.allclose(model(images), source, atol=0.1)


def test_a_run_that_a_release_saved_from_a_compiled_model_exports(run, tmp_path):
    state = load_tree(run / "state.safetensors", "state")
    del state["format"]
    changes = state["export"]["changes"]
    state["identity"]["weights"] = weights_digest(torch.nn.ModuleDict({"_orig_mod": street_model()}))
    state["export"]["changes"] = {f"_orig_mod.{name}": value for name, value in changes.items()}
    save_tree(tmp_path / "state.safetensors", "state", state)
    assert main(["export", str(tmp_path)]) == 0
    exported = torch.load(tmp_path / "adapted.pth", weights_only=True)["state_dict"]
    assert changes and all(torch.equal(exported[name], value) for name, value in changes.items())


@pytest.mark.slow
def test_the_source_checkpoint_is_checked_and_never_replaced(segment, tmp_path, capsys):
    checkpoint, out = shutil.copy(STREET_WEIGHTS, tmp_path / "source.pth"), tmp_path / "run"
    segment(out, "--checkpoint", checkpoint, "--max-frames", 2)
    assert main(["export", str(out), "--out", str(checkpoint)]) == 2
    assert "would be lost" in capsys.readouterr().err
    assert main(["export", str(out)]) == 0
    shutil.copy(out / "adapted.pth", checkpoint)
    assert main(["export", str(out)]) == 2
    assert "no longer has the weights" in capsys.readouterr().err
    assert main(["export", str(out), "--checkpoint", str(STREET_WEIGHTS)]) == 0
    assert main(["export", str(tmp_path)]) == 2


def test_a_checkpoint_under_the_home_folder_exports(school, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(school.calibration.parent))
    run = ["adapt", *map(str, school.flags[:2]), "--checkpoint", "~/model.pth", "--input", str(school.other_night)]
    assert main([*run, "--work-dir", str(tmp_path)]) == 0
    assert main(["export", str(tmp_path), "--out", str(tmp_path / "adapted.pth")]) == 0
