"""Files that a release stored still open. `write_files.py` made each `format_*` folder, with that release's code."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import gold_seg
from gold_seg import Method
from gold_seg.cli import main
from gold_seg.storage import load_tree
from tests.compatibility.stored import log, results, resume

FORMAT_1 = Path(__file__).with_name("format_1")
#: d3bd091 wrote the first. Later releases ran on its models and inputs.
RELEASES = {"d3bd091": FORMAT_1, "a16e7c9": FORMAT_1.with_name("format_1_a16e7c9")}
COMMANDS = {release: json.loads((folder / "commands.json").read_text()) for release, folder in RELEASES.items()}
RUNS = [(release, name) for release, commands in COMMANDS.items() for name in commands]
SAME_GOLD = [("a16e7c9", "cls_gold"), ("a16e7c9", "cls_gold_student")]
every_release = pytest.mark.parametrize("release", RELEASES)


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    folder = shutil.copytree(FORMAT_1, tmp_path / "stored", ignore=shutil.ignore_patterns("stopped", "finished"))
    monkeypatch.chdir(shutil.copytree(RELEASES[release], folder, dirs_exist_ok=True))


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_stopped_run_goes_on_from_the_weights_that_it_had_learnt(stored, monkeypatch, release, name):
    load, weights = Method.load_state_dict, []

    def noting(method, state):
        load(method, state)
        weights.append(method.frozen_weights())

    monkeypatch.setattr(Method, "load_state_dict", noting)
    lines = Path(f"stopped/{name}/frames.jsonl").read_text()
    learnt = load_tree(Path(f"stopped/{name}/state.safetensors"), "state")["export"]["changes"]
    resume(COMMANDS[release][name], f"stopped/{name}")
    torch.testing.assert_close({key: weights[0][key] for key in learnt}, learnt, atol=1e-5, rtol=1e-4)
    assert Path(f"stopped/{name}/frames.jsonl").read_text().startswith(lines)
    resumed, finished = results(f"stopped/{name}"), results(f"finished/{name}")
    assert resumed["frames"] == finished["frames"]
    # gold goes on as today's, and gold-paper has been corrected. The others must end where the release did.
    if "gold" not in name or (release, name) in SAME_GOLD:
        score = "error" if name.startswith("cls") else "miou"
        assert resumed[score] == pytest.approx(finished[score], abs=0.1)
        last, wanted = (log(f"{folder}/{name}")[-1] for folder in ("stopped", "finished"))
        assert last["confidence"] == pytest.approx(wanted["confidence"], rel=1e-3)


@every_release
def test_a_finished_run_is_left_as_it_is(stored, release):
    before = results("finished/gold")
    resume(COMMANDS[release]["gold"], "finished/gold")
    assert results("finished/gold") == before


@pytest.mark.parametrize(("release", "other"), [("d3bd091", "finished/tent"), ("a16e7c9", "finished/gold_calibrated")])
def test_finished_runs_make_a_report(stored, other):
    assert main(["report", "finished/gold", other, "--out", "report.html"]) == 0
    assert f"{results(other)['miou']:.2f}" in Path("report.html").read_text()


@every_release
def test_a_finished_run_exports(stored):
    assert main(["export", "finished/gold", "--checkpoint", "segmentor.pth", "--out", "adapted.pth"]) == 0
    adapted, source = (
        gold_seg.load_model("segmentor.py", name).state_dict() for name in ("adapted.pth", "segmentor.pth")
    )
    assert not torch.equal(adapted["decode_head.conv_seg.weight"], source["decode_head.conv_seg.weight"])


@every_release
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


@pytest.mark.parametrize("release", ["d3bd091"])
def test_a_recording_plays(stored):
    model = ["--model", "segmentor.py", "--checkpoint", "segmentor.pth"]
    assert main(["test", *model, "--data-root", "recording", "--method", "source", "--work-dir", "out"]) == 0
    assert results("out")["frames"] == 2 and results("out")["data"]["kind"] == "carlatta"
