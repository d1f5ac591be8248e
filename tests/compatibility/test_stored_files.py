"""Files that a release stored still open. `write_files.py` made each `format_N` folder, with that release's code."""

import json
import shutil
from copy import deepcopy
from pathlib import Path

import pytest
import torch

import gold_seg
from gold_seg import Method
from gold_seg.cli import main

FORMAT_1 = Path(__file__).with_name("format_1")
COMMANDS = json.loads((FORMAT_1 / "commands.json").read_text())


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FORMAT_1, tmp_path / "stored"))


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())


@pytest.mark.parametrize("name", COMMANDS)
def test_a_stopped_run_goes_on_to_the_same_end(stored, name):
    lines = Path(f"stopped/{name}/frames.jsonl").read_text()
    assert main([*COMMANDS[name].split(), "--work-dir", f"stopped/{name}", "--resume"]) == 0
    resumed, finished = results(f"stopped/{name}"), results(f"finished/{name}")
    score = "error" if name.startswith("cls") else "miou"
    # gold's teacher answers otherwise than that release's, which may turn an image.
    margin = 100 / finished["frames"] + 0.1 if name == "cls_gold" else 0.1
    assert resumed["frames"] == finished["frames"] and resumed[score] == pytest.approx(finished[score], abs=margin)
    assert Path(f"stopped/{name}/frames.jsonl").read_text().startswith(lines)


def leaves(tree, path=()):
    if not isinstance(tree, dict | list | tuple):
        return {path: tree}
    parts = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {place: leaf for key, part in parts for place, leaf in leaves(part, (*path, key)).items()}


@pytest.mark.parametrize("name", ["gold", "cls_gold"])
def test_every_tensor_of_a_stopped_gold_is_taken_up(stored, monkeypatch, name):
    load, pairs = Method.load_state_dict, []

    def noting(method, state):
        load(method, state)
        pairs.append(deepcopy((leaves(state), leaves(method.state_dict()))))

    monkeypatch.setattr(Method, "load_state_dict", noting)
    assert main([*COMMANDS[name].split(), "--work-dir", f"stopped/{name}", "--resume"]) == 0
    saved, held = pairs[0]
    tensors = {place: leaf for place, leaf in saved.items() if isinstance(leaf, torch.Tensor)}
    assert len(tensors) > 10 and [place for place in tensors if not torch.equal(tensors[place], held[place])] == []


def test_a_finished_run_is_left_as_it_is(stored):
    before = results("finished/gold")
    assert main([*COMMANDS["gold"].split(), "--work-dir", "finished/gold", "--resume"]) == 0
    assert results("finished/gold") == before


def test_finished_runs_make_a_report(stored):
    assert main(["report", "finished/gold", "finished/tent", "--out", "report.html"]) == 0
    assert f"{results('finished/tent')['miou']:.2f}" in Path("report.html").read_text()


def test_a_finished_run_exports(stored):
    assert main(["export", "finished/gold", "--checkpoint", "segmentor.pth", "--out", "adapted.pth"]) == 0
    adapted, source = (
        gold_seg.load_model("segmentor.py", name).state_dict() for name in ("adapted.pth", "segmentor.pth")
    )
    assert not torch.equal(adapted["decode_head.conv_seg.weight"], source["decode_head.conv_seg.weight"])


def test_a_state_from_python_predicts_as_it_did(stored):
    model, saved = gold_seg.load_model("segmentor.py", "segmentor.pth"), torch.load("adaptation.pth")
    from mmseg.apis import inference_model

    adaptation = gold_seg.adapt(model)
    adaptation.load_state_dict(saved["state"])
    adaptation.freeze()
    logits = inference_model(model, "images/5.png").seg_logits.data
    torch.testing.assert_close(logits[:, ::4, ::4], saved["frozen_logits"], atol=1e-4, rtol=1e-4)
    adaptation.freeze(False)
    assert inference_model(model, "images/5.png").seg_logits.data.isfinite().all()


def test_a_recording_plays(stored):
    model = ["--model", "segmentor.py", "--checkpoint", "segmentor.pth"]
    assert main(["test", *model, "--data-root", "recording", "--method", "source", "--work-dir", "out"]) == 0
    assert results("out")["frames"] == 2 and results("out")["data"]["kind"] == "carlatta"
