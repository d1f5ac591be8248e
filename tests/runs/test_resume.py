import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import safetensors.torch
import torch
from filelock import FileLock

from gold_seg.errors import UserError
from gold_seg.storage import load_tree, save_tree
from tests.mmseg_models import street_model
from tests.runs.commands import at_position, predictions_of, results_of


def outcome(out):
    """All that a run leaves, less its times and its folder."""

    def timeless(node):
        varying = ("seconds", "seconds_per_frame", "cost", "settings")
        return (
            {key: timeless(value) for key, value in node.items() if key not in varying}
            if isinstance(node, dict)
            else node
        )

    lines = [timeless(json.loads(line)) for line in (out / "frames.jsonl").read_text().splitlines()]
    changes = load_tree(out / "state.safetensors", "state")["export"]["changes"]
    return timeless(results_of(out)), lines, predictions_of(out), {key: each.tolist() for key, each in changes.items()}


@pytest.mark.parametrize(
    ("task", "method", "number"),
    [
        ("segment", "gold", signal.SIGINT),
        ("segment", "cotta", signal.SIGTERM),
        ("classify", "gold", signal.SIGTERM),
        ("classify", "gold-paper", signal.SIGINT),
    ],
)
@pytest.mark.slow
def test_a_signal_saves_and_the_rest_is_the_same(task, method, number, request, tmp_path, monkeypatch):
    command = request.getfixturevalue(task)
    command(tmp_path / "whole", "--method", method)
    with monkeypatch.context() as patch:
        at_position(patch, 5 if task == "segment" else 120, lambda: os.kill(os.getpid(), number))
        assert command.status(tmp_path / "broken", "--method", method) == 128 + number
    assert not (tmp_path / "broken/results.json").exists()
    command(tmp_path / "broken", "--method", method, "--resume")
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "whole")


@pytest.mark.parametrize("task", ["segment", "classify"])
@pytest.mark.slow
def test_a_killed_run_ends_the_same(task, request, tmp_path):
    command, out = request.getfixturevalue(task), tmp_path / "killed"
    options = ["--cfg-options", "data.rounds=3", "save_every_seconds=0.1"]
    command(tmp_path / "whole", *options)
    with subprocess.Popen([sys.executable, "-m", "gold_seg", *command.line(out, *options)]) as process:
        while not (out / "state.safetensors").exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.05)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not (out / "results.json").exists()
    command(out, *options, "--resume")
    assert outcome(out) == outcome(tmp_path / "whole")


@pytest.mark.slow
def test_a_full_disk_keeps_what_was_saved(segment, tmp_path, monkeypatch, capsys):
    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[: len(content) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    out, options = tmp_path / "full", ["--cfg-options", "save_every_seconds=0"]
    with monkeypatch.context() as patch:
        at_position(patch, 4, lambda: patch.setattr(Path, "write_bytes", write_half))
        assert segment.status(out, *options) == 2
    assert "No space left" in capsys.readouterr().err and not list(out.glob(".partial*"))
    assert load_tree(out / "state.safetensors", "state")["run"]["position"] == 3
    segment(out, "--resume")
    segment(tmp_path / "whole")
    assert outcome(out) == outcome(tmp_path / "whole")


@pytest.mark.slow
def test_a_folder_is_never_reused_by_accident(segment, drive, tmp_path, capsys):
    out, short = tmp_path / "out", ["--max-frames", 2]
    segment(out, *short)
    before = (out / "results.json").read_bytes()
    model = street_model()
    model.decode_head.conv_seg.bias.data += 1
    torch.save(model.state_dict(), tmp_path / "other.pth")
    shutil.copytree(drive / "images", tmp_path / "frames")
    shutil.copy(drive / "images/05.png", tmp_path / "frames/00.png")
    for words, message in (
        ([], "finished run"),
        (["--resume", "--seed", 1], "seed was 0 and is now 1"),
        (["--resume", "--cfg-options", "method.rank=3"], "method.rank was 64 and is now 3"),
        (["--resume", "--checkpoint", tmp_path / "other.pth"], "weights has changed"),
        (["--resume", "--input", tmp_path / "frames"], "input has changed"),
        (["--overwrite", "--method", "glod"], "Unknown method"),
    ):
        assert segment.status(out, *short, *words) == 2
        assert message in capsys.readouterr().err
    with FileLock(out / ".lock"):
        assert segment.status(out, *short, "--overwrite") == 2
    assert "Another run" in capsys.readouterr().err
    segment(out, *short, "--resume")
    assert (out / "results.json").read_bytes() == before
    (out / "notes.txt").write_text("mine")
    assert segment(out, "--max-frames", 1, "--overwrite")["frames"] == len(predictions_of(out)) == 1
    assert (out / "notes.txt").exists()


def test_stored_trees_keep_types_and_layout(tmp_path):
    weight = torch.randn(2, 3, 4, 5).contiguous(memory_format=torch.channels_last)
    tree = {"plain": {0: (1, "a", None), "tensor": [True, 0.1]}, "twice": [weight, weight]}
    save_tree(tmp_path / "t", "state", tree)
    loaded = load_tree(tmp_path / "t", "state")
    assert loaded["plain"] == tree["plain"]
    torch.testing.assert_close(loaded["twice"][1], weight, check_stride=True, rtol=0, atol=0)


def test_foreign_and_newer_files_are_named(tmp_path):
    safetensors.torch.save_file({}, tmp_path / "newer", {"kind": "state", "format": "4"})
    safetensors.torch.save_file({"a": torch.ones(1)}, tmp_path / "foreign")
    (tmp_path / "cut").write_bytes((tmp_path / "foreign").read_bytes()[:-2])
    for name, message in (("newer", "has format 4"), ("foreign", "not a gold-seg state"), ("cut", "damaged")):
        with pytest.raises(UserError, match=f"{name}.* {message}"):
            load_tree(tmp_path / name, "state")


def test_a_run_outlives_a_change_of_its_methods_settings(classify, tmp_path, monkeypatch, capsys):
    out, tent = tmp_path / "broken", ["--method", "tent"]
    classify(tmp_path / "whole", *tent, "--cfg-options", "method.lr=0.02")
    with monkeypatch.context() as patch:
        at_position(patch, 120, lambda: os.kill(os.getpid(), signal.SIGINT))
        assert classify.status(out, *tent, "--cfg-options", "method.lr=0.02") == 128 + signal.SIGINT
    state = load_tree(out / "state.safetensors", "state")
    state["identity"]["method"]["retired"] = 1
    del state["identity"]["method"]["momentum"]
    save_tree(out / "state.safetensors", "state", state)
    for option, message in (("method.lr=0.001", "was 0.02 and is now 0.001"), ("method.rl=1", "Unknown")):
        assert classify.status(out, *tent, "--resume", "--cfg-options", option) == 2
        assert message in capsys.readouterr().err
    method = classify(out, *tent, "--resume", "--cfg-options", "method.momentum=0.5")["settings"]["method"]
    assert (method["lr"], method["momentum"]) == (0.02, 0.9) and "retired" not in method
    assert outcome(out) == outcome(tmp_path / "whole")


@pytest.mark.slow
def test_a_trial_on_the_first_frames_goes_on_to_the_rest(segment, tmp_path, capsys):
    out, method = tmp_path / "trial", ["--method", "tent"]
    assert segment(out, *method, "--max-frames", 5)["frames"] == 5
    assert segment.status(out, *method, "--resume", "--max-frames", 4) == 2
    assert "past --max-frames 4" in capsys.readouterr().err
    segment(out, *method, "--resume"), segment(tmp_path / "whole", *method)
    assert outcome(out) == outcome(tmp_path / "whole")
