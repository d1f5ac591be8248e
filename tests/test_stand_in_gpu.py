"""The commands on a device that is not the CPU. No real GPU has been tried."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from gold_seg.cli import main
from tests.mentors import write_scenes
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, write_drive

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not hasattr(torch._C, "_acc"), reason="needs a later PyTorch")]
MIXING = """import torch
class Mixing(torch.nn.Conv2d):
    def forward(self, images):
        return super().forward(images - torch.ones(3, 1, 1))
def build():
    return Mixing(3, 4, 1)
"""
#: In the order in which they run. Each gets --device, and writes to a place with its name.
LINES = {
    "mmseg": "test STREET --labels drive/labels --video --save-predictions",
    "mmseg_gradients": "test STREET --labels drive/labels --method gold-paper",
    "fitted": "test STREET --labels drive/labels --class-map classes.csv --height 96",
    "tent": "test STREET --labels drive/labels --method tent --max-frames 2",
    "calibrate": "calibrate MODEL --input CLEAN --steps 3 --mentor BACKBONE",
    "calibrate_few": "calibrate MODEL --input CLEAN --steps 3",
    "calibrate_many": "calibrate MODEL --input long/images --steps 3",
    "taught": "test MODEL --input NIGHT --labels LABELS --calibration LESSON",
    "compare": "compare MODEL --input NIGHT --candidate gold --calibration CALIBRATION",
    "compare_lesson": "compare MODEL --input NIGHT --labels LABELS --candidate LESSON",
    "finetune": "finetune MODEL --clean CLEAN --input NIGHT --mentor BACKBONE --steps 100",
    "compare_points": "compare MODEL --input NIGHT --candidate finetune/model.pth --points 20",
    "cls": "cls --max-frames 64 --batch-size 32",
    "mixing": "test --model mixing.py:build --input NIGHT",
}


def words_of(name, school, device):
    known = {"STREET": ("--model", STREET_CONFIG, "--checkpoint", STREET_WEIGHTS, "--input", "drive/images")}
    known |= {"MODEL": school.flags, "LABELS": [school.night.with_name("labels")]}
    known |= {key.upper(): [getattr(school, key)] for key in ("clean", "night", "backbone", "calibration", "lesson")}
    words = [str(each) for word in LINES[name].split() for each in known.get(word, [word])]
    out = "--out" if words[0] == "calibrate" else "--work-dir"
    return [*words, "--device", device, out, name if device == "standin" else f"{name}_{device}"]


@pytest.fixture(scope="module")
def outcomes(school, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stand_in")
    write_drive(folder / "drive", 4), write_scenes(folder / "long", 96, 1)
    (folder / "classes.csv").write_text("id,name,model\n0+13,flat,0+13\n2,building,2\n10,sky,10\n")
    (folder / "mixing.py").write_text(MIXING)
    commands = {name: words_of(name, school, "standin") for name in LINES}
    commands |= {
        "export": ["export", "mmseg", "--out", "adapted.pth"],
        "graph": ["export", "taught", "--out", "a.onnx"],
    }
    (folder / "commands.json").write_text(json.dumps(commands))
    script = Path(__file__).with_name("stand_in_gpu.py")
    done = subprocess.run([sys.executable, script, "commands.json"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield json.loads((folder / "commands.json").read_text())


@pytest.mark.parametrize("name", [name for name in LINES if name != "mixing"])
def test_a_command_runs_on_the_device(outcomes, name):
    assert outcomes[name]["status"] == 0, outcomes[name]["errors"]
    assert outcomes[name]["operators"] > 100


def test_the_device_refuses_a_model_that_mixes(outcomes):
    assert outcomes["mixing"]["status"] == 2 and "found standin and cpu" in outcomes["mixing"]["errors"]


@pytest.mark.parametrize("name", ["mmseg", "taught"])
def test_it_scores_as_on_the_cpu(outcomes, school, name):
    assert main(words_of(name, school, "cpu")) == 0
    ours, theirs = (json.loads(Path(each, "results.json").read_text()) for each in (name, f"{name}_cpu"))
    assert ours["device"] == "standin:0" and ours["miou"] == pytest.approx(theirs["miou"], abs=0.1)


def test_its_results_load_on_any_device(outcomes):
    assert outcomes["export"]["status"] == outcomes["graph"]["status"] == 0
    for file in ("adapted.pth", "finetune/model.pth"):
        saved = torch.load(file)
        assert all(each.is_cpu for each in saved.get("state_dict", saved).values())


def test_frames_wait_on_the_host(outcomes):
    frame = 3 * 48 * 64 * 4
    assert outcomes["calibrate_many"]["bytes"] - outcomes["calibrate_few"]["bytes"] < 20 * frame
