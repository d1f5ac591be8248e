"""The command as a user runs it, on a tiny model with a tiny mentor."""

import json
import shlex
import shutil
import subprocess
import sys
from collections import namedtuple

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import gold_seg
from gold_seg.comparison.trained_on import TrainedOn
from gold_seg.finetuning import labelling, lesson, scoring, trainer
from gold_seg.finetuning.cache import Cache
from gold_seg.finetuning.examples import decoded
from gold_seg.finetuning.planning import Pace
from gold_seg.mentor.backbone import Backbone
from gold_seg.models.predictors import segmentation
from gold_seg.models.segmentation.feeding import TrainingImages
from tests.finetuning.runs import errors, notes, weights
from tests.mentors import command, scenes, write_scenes
from tests.mmseg_models import same_weights

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def words(school):
    given = "--clean", school.clean, "--input", school.night, "--mentor", school.backbone
    return "finetune", *school.flags, *given, "--steps", 100


@pytest.fixture(scope="module")
def finished(words, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finetune") / "it's {{ here }}"
    assert command(*words, "--resume", "--work-dir", folder) == 0
    return folder


@pytest.fixture
def mentor_passes(monkeypatch):
    passes, call = [], Backbone.__call__
    monkeypatch.setattr(Backbone, "__call__", lambda self, pixels: passes.append(1) or call(self, pixels))
    return passes


def test_the_checkpoint_is_ordinary_sees_at_night_and_keeps_the_day(school, finished):
    before, after = errors(school.model()), errors(school.model(), finished / "model.pth")
    assert after.night < 0.5 * before.night and after.day < before.day + 0.02
    assert (finished / "model.pth").stat().st_size < 1.5 * school.flags[3].stat().st_size  # with its record
    comparison, frames = json.loads((finished / "comparison.json").read_text()), notes(finished)["frames"]
    assert comparison["verdict"] != "pass" and (finished / "report.html").exists()
    assert comparison["frames"] == frames["drives_aside"] + frames["clean_aside"]
    assert len(TrainedOn.read(finished / "trained_on.txt").frames) == frames["drives"] + frames["clean"]


def test_the_printed_spot_check_runs_on_the_frames_that_were_not_learnt(words, finished, capsys):
    assert command(*words, "--resume", "--work-dir", finished) == 0
    assert command(*shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]) == 0
    comparison = json.loads((finished / "check/comparison.json").read_text())
    assert comparison["left_out"] == notes(finished)["frames"]["drives"] and (finished / "check/points.html").exists()


def test_a_killed_run_goes_on_to_the_same_weights(words, finished, tmp_path, monkeypatch, caplog, capsys):
    step = trainer.Trainer._step

    def killed(self, *arguments):
        if self.steps == 60:
            raise KeyboardInterrupt
        return step(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(trainer, "SAVE_EVERY_SECONDS", 0)
        patch.setattr(trainer.Trainer, "_step", killed)
        assert command(*words, "--work-dir", tmp_path) == 130 and not (tmp_path / "model.pth").exists()
    assert command(*words, "--work-dir", tmp_path) == 2 and "--resume" in capsys.readouterr().err
    for other in (("--seed", 5), ("--steps", 50), ("--mentor-weight", 0.5), ("--height", 96)):
        assert command(*words, *other, "--resume", "--work-dir", tmp_path) == 2
        assert f"another {other[0]}" in capsys.readouterr().err
    assert command(*words, "--resume", "--work-dir", tmp_path) == 0 and "from step 25" in caplog.text
    assert same_weights(*(torch.load(each / "model.pth") for each in (tmp_path, finished)))


def test_the_recipe_repeats_the_run_from_anywhere(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("finetune", finished / "recipe.py", "--work-dir", "again") == 0
    assert same_weights(*(torch.load(each / "model.pth") for each in (tmp_path / "again", finished)))


def test_next_months_drives_neither_relabel_nor_forget(school, words, tmp_path, mentor_passes, capsys):
    night, clean = (shutil.copytree(each, tmp_path / each.parent.name) for each in (school.night, school.clean))
    first = "finetune", *school.flags, "--clean", clean, "--input", night, *words[-4:]
    assert command(*first, "--work-dir", tmp_path / "first") == 0
    for gone in (night, clean):
        shutil.rmtree(gone)
    fog, recipe = (
        write_scenes(tmp_path / "fog", 16, 4, "fog"),
        (tmp_path / "first").rename(tmp_path / "moved") / "recipe.py",
    )
    mentor_passes.clear()
    assert command("finetune", recipe, "--input", fog, "--steps", 150, "--work-dir", tmp_path / "both") == 0
    aside = sum(count for name, count in notes(tmp_path / "both")["frames"].items() if "aside" in name)
    assert len(mentor_passes) <= 16 + aside + 5
    before, after = errors(school.model()), errors(school.model(), tmp_path / "both/model.pth")
    assert after.night < 0.6 * before.night and after.fog < 0.6 * before.fog
    shutil.rmtree(tmp_path / "both/cache")
    assert command("finetune", tmp_path / "both/recipe.py", "--work-dir", tmp_path / "third") == 2
    assert "would be forgotten" in capsys.readouterr().err


def test_labels_by_people_are_used_where_there_are_some(school, words, finished, tmp_path):
    few = shutil.copytree(
        school.night.with_name("labels"), tmp_path / "few", ignore=shutil.ignore_patterns("0[3-9]*", "1*")
    )
    given = "--labels", few, "--clean-labels", school.clean.with_name("labels")
    assert command("finetune", finished / "recipe.py", *given, "--work-dir", tmp_path / "out") == 0
    assert notes(tmp_path / "out")["frames"] == notes(finished)["frames"]
    assert notes(tmp_path / "out")["labelled_by_people"] == 12 + 3
    assert (notes(finished)["clean_basis"], notes(tmp_path / "out")["clean_basis"]) == ("model", "labels")
    assert json.loads((tmp_path / "out/comparison.json").read_text())["conditions"]["clean frames"]["basis"] == "labels"


def test_training_that_gains_nothing_writes_no_checkpoint(words, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(trainer.WhitenedAdam, "step", lambda *_: None)
    assert command(*words, "--steps", 2, "--work-dir", tmp_path) == 2
    assert "none gains" in capsys.readouterr().err and not (tmp_path / "model.pth").exists()


def test_training_that_costs_the_day_writes_a_checkpoint_only_if_that_is_allowed(words, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(scoring.HeldOut, "day_loss", lambda *_, **__: scoring.Loss(0.8, 2))
    assert command(*words, "--work-dir", tmp_path) == 2
    assert "--max-clean-loss is 0.5" in capsys.readouterr().err and not (tmp_path / "model.pth").exists()
    monkeypatch.setattr(trainer.Trainer, "_step", None)
    assert command(*words, "--max-clean-loss", 3, "--resume", "--work-dir", tmp_path) == 0


def test_minutes_become_counts_once_and_the_recipe_has_them(words, tmp_path, monkeypatch, capsys):
    def with_steps_of(seconds, *more):
        monkeypatch.setattr(Pace, "measured", lambda *_: Pace(0.01, 0.01, 0.01, seconds, 1))
        assert command(*more, "--work-dir", tmp_path / str(seconds)) == 0
        return notes(tmp_path / str(seconds))["steps"]

    steps = with_steps_of(6, *words[:-2], "--minutes", 10)
    printed = capsys.readouterr().err
    assert 40 <= steps <= 60
    assert printed.index(f"for {steps} steps") < printed.index("training ")
    assert with_steps_of(600, "finetune", tmp_path / "6/recipe.py") == steps
    assert same_weights(weights(tmp_path / "6"), weights(tmp_path / "600"))


def test_the_lesson_sees_at_night_and_leaves_the_day_bit_for_bit(school, finished):
    day, model = scenes(8, 9)[0].split(1), school.model()
    with torch.no_grad(), gold_seg.adapt(model, calibration=finished / "lesson.safetensors") as adaptation:
        found = [(torch.equal(model(each), school.model()(each)), adaptation.signals["gate"]) for each in day]
        with_lesson = errors(model)
    assert found[-4:] == [(True, 0)] * 4
    assert with_lesson.night < 0.5 * errors(school.model()).night
    assert notes(finished)["options"].keys() == {"checkpoint", "checkpoint with gold", "lesson"}


def test_what_is_given_beside_a_recipe_acts_or_is_refused(school, finished, tmp_path, capsys):
    again = "finetune", finished / "recipe.py"
    # As a run leaves it that is killed while it takes over the cache.
    shutil.copytree(finished / "cache", tmp_path / "0/cache", ignore=shutil.ignore_patterns("index.*"))
    for number, flags in enumerate([("--mentor-weight", 0), ("--seed", 1), ("--height", 96)]):
        assert command(*again, *flags, "--max-clean-loss", 5, "--work-dir", tmp_path / str(number)) == 0
        assert not same_weights(weights(finished), weights(tmp_path / str(number)))
    assert command(*again, "--clean", tmp_path / "misspelt", "--work-dir", tmp_path / "no") == 2
    for flags in (("--mentor-weight", 0), ("--clean", write_scenes(tmp_path / "other", 12, 7))):
        assert command(*again, "--input", school.other_night, *flags, "--work-dir", tmp_path / "no") == 2
        assert f"labelled with another {flags[0]}" in capsys.readouterr().err


def test_corrected_labels_are_learnt_under_a_class_map(school, words, tmp_path):
    def truth_of(folder):
        cache = Cache.load(folder / "cache")
        (example,) = cache.examples([each for each in cache.entries if each.of_drives][:1])
        return example.truth, example.target[0].argmax(0)

    (tmp_path / "map.csv").write_text("id,name,model\n3,warm,red\n7,cold,green+blue\n")
    (tmp_path / "labels").mkdir()
    own = np.where(np.array(Image.open(school.night.with_name("labels") / "00.png")), 7, 3).astype(np.uint8)
    Image.fromarray(np.full_like(own, 3)).save(tmp_path / "labels/00.png")
    given = "--labels", tmp_path / "labels", "--class-map", tmp_path / "map.csv"
    assert command(*words, *given, "--max-clean-loss", 5, "--work-dir", tmp_path / "first") == 0
    assert not truth_of(tmp_path / "first")[1].any()
    Image.fromarray(own).save(tmp_path / "labels/00.png")
    (tmp_path / "map.csv").unlink()
    assert command("finetune", tmp_path / "first/recipe.py", "--work-dir", tmp_path / "second") == 0
    truth, learnt = truth_of(tmp_path / "second")
    assert np.array_equal(truth, own == 7)
    assert set(learnt[truth[::2, ::2] == 1].tolist()) >= {1, 2}
    assert json.loads((tmp_path / "second/comparison.json").read_text())["classes"] == ["warm", "cold"]


def test_daylight_among_the_drives_is_replayed_and_judged_as_the_model_answers_it(school, words, finished, tmp_path):
    assert command(*words, "--input", write_scenes(tmp_path / "day", 24, 6), "--work-dir", tmp_path / "out") == 0
    more, fewer = notes(tmp_path / "out")["frames"], notes(finished)["frames"]
    assert more["clean"] >= fewer["clean"] + 10
    assert more["clean_aside"] > fewer["clean_aside"]
    cache = Cache.load(tmp_path / "out/cache")
    for frame, target, _ in cache.examples([each for each in cache.entries if each.clean and each.of_drives]):
        assert (school.model()(decoded(frame) / 255).argmax(1) == target.argmax(1)).float().mean() > 0.97


def test_a_misfed_model_is_not_trained(words, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(TrainingImages, "mismatch", lambda *_: "It expects another normalisation.")
    monkeypatch.setattr(segmentation, "training_images", lambda _: TrainingImages(torch.zeros(3), 1))
    assert command(*words, "--work-dir", tmp_path) == 2
    assert "another normalisation" in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "cache").exists()


def test_two_processes_share_the_work_and_end_with_the_weights_of_one(words, finished, tmp_path):
    launch = sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"
    line = [*launch, "--nproc-per-node", 2, "-m", "gold_seg", *words, "--work-dir", tmp_path]
    done = subprocess.run(list(map(str, line)), capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Trained on") == 1
    assert notes(tmp_path)["processes"] == 2
    torch.testing.assert_close(weights(tmp_path), weights(finished), atol=0.02, rtol=0)


def test_a_loaders_workers_change_no_weight(words, finished, tmp_path, monkeypatch):
    for module in (trainer, labelling):
        monkeypatch.setattr(module, "workers_for", lambda _: 2)
    assert command(*words, "--work-dir", tmp_path) == 0
    assert same_weights(weights(tmp_path), weights(finished))


def test_frames_that_cannot_teach_are_refused_before_any_labelling(
    school, tmp_path, capsys, mentor_passes, monkeypatch
):
    def refusal(clean=school.clean, pile=school.night, mentor=school.backbone):
        mentor_passes.clear()
        given = "--clean", clean, "--input", pile, "--mentor", mentor, "--work-dir", tmp_path / "out"
        assert command("finetune", *school.flags, *given) == 2 and len(mentor_passes) <= 5
        return capsys.readouterr().err

    parked, view = tmp_path / "parked", np.array(Image.open(school.clean / "00.png"))
    parked.mkdir()
    for index in range(24):
        frame = view.copy()
        frame[20:26, 2 * index : 2 * index + 3] = 255
        Image.fromarray(frame).save(parked / f"{index}.png")
    dark = tmp_path / "dark"
    dark.mkdir()
    for file in school.clean.iterdir():
        Image.fromarray(np.array(Image.open(file)) // 6).save(dark / file.name)
    assert "8 usable frames or more, and there are 5" in refusal(pile=write_scenes(tmp_path / "few", 5, 5, "night"))
    assert "nothing new" in refusal(pile=write_scenes(tmp_path / "day", 16, 6))
    assert "nothing new" in refusal(pile=school.clean)
    assert "one view" in refusal(clean=parked)
    assert "are dark" in refusal(clean=dark)
    assert "nowhere" in refusal(mentor=tmp_path / "nowhere")
    assert "nowhere" in refusal(clean=tmp_path / "nowhere")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    assert "MB free" in refusal()


def test_nothing_of_the_users_is_replaced(school, words, tmp_path, capsys):
    own = shutil.copy(school.flags[3], tmp_path / "model.pth")
    for more in ((), ("--checkpoint", own)):
        assert command(*words, *more, "--resume", "--work-dir", tmp_path) == 2
        assert "would be lost" in capsys.readouterr().err
    assert own.read_bytes() == school.flags[3].read_bytes()


def test_a_model_that_can_have_no_lesson_still_gets_its_checkpoint(school, words, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(lesson, "corrected", lambda *_: 1 / 0)
    assert command(*words, "--steps", 50, "--work-dir", tmp_path) == 0
    assert "There is no lesson" in caplog.text
    assert notes(tmp_path)["written"] == ["model.pth"]


class Transformer(nn.Module):
    """No BatchNorm, one size of input alone, and input that is normalised."""

    def __init__(self):
        super().__init__()
        self.patches, self.positions = nn.Conv2d(3, 16, 2, 2), nn.Parameter(torch.zeros(24 * 32, 16))
        self.block = nn.Sequential(nn.LayerNorm(16), nn.Linear(16, 16), nn.GELU())
        self.attention, self.head = nn.MultiheadAttention(16, 2, batch_first=True), nn.Conv2d(16, 3, 1)

    def forward(self, images):
        tokens = self.patches(images).flatten(2).mT + self.positions
        context = tokens[:, ::37]
        tokens = tokens + self.block(tokens + self.attention(tokens, context, context)[0])
        return self.head(tokens.mT.unflatten(2, (24, 32)))


def test_any_module_is_tuned_from_python_and_stays_as_it_was(school, tmp_path, caplog):
    torch.manual_seed(0)
    model, (images, labels) = Transformer(), scenes(8, 0)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(60):
        nn.functional.cross_entropy(model(4 * images - 2), labels[:, ::2, ::2]).backward()
        optimizer.step()
        optimizer.zero_grad()
    source = {name: each.clone() for name, each in model.state_dict().items()}
    given = dict(clean=school.clean, input=[school.night], mentor=school.backbone, steps=100)
    result = gold_seg.finetune(model, mean=[0.5], std=[0.25], work_dir=tmp_path, **given)
    assert "can't act" not in caplog.text
    assert model.training and same_weights(model.state_dict(), source)
    before = errors(lambda images: model(4 * images - 2))
    model.load_state_dict(torch.load(result.checkpoint))
    assert errors(lambda images: model(4 * images - 2)).night < before.night
