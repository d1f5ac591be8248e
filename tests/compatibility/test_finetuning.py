"""What `finetune` of 0.2.0 stored still opens, with what it had labelled and learnt."""

import re
import shutil
from pathlib import Path

import pytest
import torch

from gold_seg.comparison.trained_on import TrainedOn
from gold_seg.finetuning import trainer
from gold_seg.finetuning.labelling import Labeller
from gold_seg.storage import load_tree
from tests.finetuning.runs import errors, notes
from tests.mentors import command, write_scenes

STORED = Path(__file__).parent / "finetune_34134b3"
pytestmark = pytest.mark.slow


@pytest.fixture
def old(school, tmp_path):
    folder = shutil.copytree(STORED / "finished", tmp_path / "old")
    recipe = re.sub(r"/tmp/school/(\w+)/images", rf"{STORED.as_posix()}/\1", (folder / "recipe.py").read_text())
    (folder / "recipe.py").write_text(recipe.replace("/tmp/school", school.backbone.parent.as_posix()))
    return folder


def test_a_finished_run_is_chosen_from_again_without_labelling_or_training(old, monkeypatch):
    before, listed = notes(old), TrainedOn.read(old / "trained_on.txt")
    trained = load_tree(old / "training.safetensors", "progress")["trainer"]["weights"]
    monkeypatch.setattr(Labeller, "_examples", None)
    assert command("finetune", old / "recipe.py", "--resume", "--work-dir", old) == 0
    torch.testing.assert_close(load_tree(old / "training.safetensors", "progress")["trainer"]["weights"], trained)
    assert notes(old)["frames"] == before["frames"]
    assert TrainedOn.read(old / "trained_on.txt").frames == listed.frames


def test_a_stopped_run_goes_on(school, old, caplog):
    for name in ("model.pth", "finetune.json", "trained_on.txt"):
        (old / name).unlink()
    shutil.copy(STORED / "stopped.safetensors", old / "training.safetensors")
    recipe = (old / "recipe.py").rename(old.parent / "recipe.py")
    assert command("finetune", recipe, "--resume", "--work-dir", old) == 0
    assert f"from step {2 * trainer.WINDOW} of 100" in caplog.text
    assert errors(school.model(), old / "model.pth").night < 0.5 * errors(school.model()).night


def test_its_recipe_takes_new_drives_and_refuses_another_mentor_weight(school, old, tmp_path):
    words = "finetune", old / "recipe.py", "--input", write_scenes(tmp_path / "fog", 16, 4, "fog"), "--steps", 100
    assert command(*words, "--mentor-weight", 0.2, "--work-dir", tmp_path / "both") == 2
    assert command(*words, "--work-dir", tmp_path / "both") == 0
    assert notes(tmp_path / "both")["frames"]["drives"] == 2 * notes(old)["frames"]["drives"]
