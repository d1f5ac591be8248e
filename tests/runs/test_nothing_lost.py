"""No output replaces an input, and a mistake in the flags is refused before the model is built."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gold_seg.cli import main
from gold_seg.storage import locked

MODEL = """from pathlib import Path
import torch
from torch import nn

def build():
    Path("built").touch()
    model = nn.Sequential(nn.Conv2d(3, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU(), nn.Conv2d(4, 14, 1))
    if not Path("own.pth").exists():
        torch.save(model.state_dict(), "own.pth")
    model.load_state_dict(torch.load("own.pth"))
    return model
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, drive):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL)
    for name in ("drives/monday", "drives/tuesday"):
        shutil.copytree(drive / "images", name)


def command(line):
    name, *words = line.split()
    return main([name, "--model", "model.py:build", *words])


def files():
    return {path: path.read_bytes() for path in Path().rglob("*.*") if path.is_file() and path.name != ".lock"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("test --input nowhere", "nowhere does not exist"),
        ("test --input drives --labels nowhere", "nowhere does not exist"),
        ("test --input drives --checkpoint nowhere", "nowhere does not exist"),
        ("test --input drives --calibration nowhere", "nowhere does not exist"),
        ("test --input drives --prototypes model.py", "not a gold-seg prototypes"),
        ("test --input drives --topic /front", "--topic goes with"),
        ("test --input drives --device abacus", "Unknown --device"),
        ("test --input drives --show-dir model.py", "not a folder"),
        ("test --input drives --show-dir drives/monday", "would replace"),
        ("test --input drives/monday drives/tuesday --show-dir drives/tuesday", "would replace"),
        ("cls --input nowhere.npz", "nowhere.npz does not exist"),
        ("calibrate --input drives --out model.py", "would be lost"),
        ("calibrate --input drives --out drives/monday/00.png", "would be lost"),
        ("calibrate --input drives --out drives", "it is a folder"),
        ("prototypes --input drives --labels drives --out model.py", "would be lost"),
        ("export --size 32 32 --adapting --calibration nowhere", "nowhere does not exist"),
    ],
)
def test_a_mistake_is_refused_before_the_model_is_built(line, cause, capsys):
    before = files()
    assert command(line) == 2
    assert cause in capsys.readouterr().err
    assert not Path("built").exists() and files() == before


@pytest.mark.parametrize("line", ["calibrate --input drives", "prototypes --input drives", "export --size 32 32"])
def test_an_output_that_another_command_is_to_write_is_refused(line, capsys):
    with locked(Path("out.onnx")), ThreadPoolExecutor() as other:
        assert other.submit(command, f"{line} --out out.onnx").result() == 2
    assert "Another command is writing out.onnx" in capsys.readouterr().err and not Path("built").exists()


def test_a_run_keeps_the_inputs_that_lie_where_it_writes(capsys):
    assert command("test --input drives --method bn --save-predictions --work-dir run") == 0
    before = files()
    assert command("test --input drives --labels run/predictions --overwrite --work-dir run") == 2
    assert "run/predictions is an input" in capsys.readouterr().err
    assert command("test --input drives/monday drives/tuesday --show-dir drives --work-dir other") == 2
    assert "would replace" in capsys.readouterr().err
    assert main(["export", "run", "--out", "own.pth"]) == 2
    assert "holds the source weights" in capsys.readouterr().err
    assert files() == before
    Path("drives/monday").rename("drives/gallery")
    assert command("test --input drives --work-dir drives") == 2 and "gallery is an input" in capsys.readouterr().err


def test_two_runs_do_not_share_a_folder_of_overlays(capsys):
    with locked(Path("shown/overlays")), ThreadPoolExecutor() as other:
        assert other.submit(command, "test --input drives --show-dir shown").result() == 2
    assert "Another command is writing shown" in capsys.readouterr().err


def test_a_frozen_export_says_that_clean_frames_may_suffer(capsys):
    assert command("test --input drives/monday --method bn --work-dir run") == main(["export", "run"]) == 0
    assert "on clean frames it may be worse" in capsys.readouterr().out
