import json
import logging
import shutil
import signal
import subprocess
import sys

import pytest
import safetensors
import torch
from torch.testing import assert_close

import gold_seg
from gold_seg.finetuning import batches, trainer
from gold_seg.jobs import teaching
from gold_seg.storage import load_tree, save_tree
from tests.mentors import command, scenes, write_scenes
from tests.mmseg_models import same_weights

pytestmark = pytest.mark.slow
SCALE = {"mean": [0], "std": [1]}


def play(model, images):
    return torch.cat([model(image[None]) for image in images]).detach()


def accuracy(school, file, shift, **settings):
    model, (images, labels) = school.model(), scenes(8, 9, shift)
    with gold_seg.adapt(model, calibration=file, **SCALE, **settings):
        return (play(model, images).argmax(1) == labels[:, ::2, ::2]).float().mean().item()


def test_a_lesson_helps_on_other_frames_of_its_kind(school):
    taught, calibrated = (1 - accuracy(school, file, "night", budget=1) for file in (school.lesson, school.calibration))
    assert taught < 0.8 * calibrated
    with safetensors.safe_open(school.lesson, "pt") as opened:
        assert opened.metadata()["format"] == "2"
    assert not list(school.lesson.parent.glob("*.progress"))


def test_clean_frames_get_the_source_model_before_and_after_night(school):
    model, (clean, _), (night, _) = school.model(), scenes(6, 7), scenes(4, 8, "night")
    source = play(model, clean)
    with gold_seg.adapt(model, calibration=school.lesson, **SCALE) as adaptation:
        assert torch.equal(play(model, clean), source)
        play(model, night[:1])
        assert adaptation.signals["gate"] == 1
        play(model, night[1:])
        assert torch.equal(play(model, clean)[-2:], source[-2:])
    assert same_weights(model.state_dict(), school.model().state_dict())


def test_a_taught_model_freezes_and_resumes_with_its_lesson(school):
    model, twin, plain, (night, _) = school.model(), school.model(), school.model(), scenes(4, 8, "night")
    first, second = (gold_seg.adapt(each, calibration=school.lesson, **SCALE) for each in (model, twin))
    play(model, night[:2])
    second.load_state_dict(first.state_dict())
    assert torch.equal(play(model, night[2:]), play(twin, night[2:]))
    first.freeze()
    plain.load_state_dict(first.frozen_weights())
    assert_close(play(plain, night), play(model, night))
    assert not torch.equal(plain[3].weight, twin[3].weight) and torch.equal(plain[0].weight, twin[0].weight)


def test_a_lesson_runs_without_transformers(school, tmp_path):
    words = [
        "test",
        *school.flags,
        "--calibration",
        school.lesson,
        "--input",
        school.other_night,
        "--work-dir",
        tmp_path,
    ]
    program = "import sys; sys.modules['transformers'] = None; from gold_seg.cli import main; sys.exit(main())"
    subprocess.run([sys.executable, "-c", program, *map(str, words)], check=True)
    assert json.loads((tmp_path / "results.json").read_text())["gate_open_share"] == 1


def test_a_killed_lesson_goes_on_to_the_same_weights(school, tmp_path, monkeypatch, caplog):
    step, words = trainer.Trainer._step, (*school.teach, "--input", school.night, "--out", tmp_path / "out")

    def killed(student, done):
        if student.steps == 30:
            raise KeyboardInterrupt
        return step(student, done)

    with monkeypatch.context() as patch:
        patch.setattr(trainer, "SAVE_EVERY_SECONDS", 0)
        patch.setattr(trainer.Trainer, "_step", killed)
        assert command(*words) == 130 and not (tmp_path / "out").exists()
    with caplog.at_level(logging.WARNING):
        assert command(*words) == 0
    assert "from step 25" in caplog.text
    assert same_weights(*(load_tree(file, "calibration")["lesson"] for file in (tmp_path / "out", school.lesson)))


def test_teaching_again_keeps_the_earlier_weather(school, tmp_path):
    fog = write_scenes(tmp_path / "fog", 16, 4, "fog")
    for earlier, out in (school.lesson, "both"), (school.calibration, "fog alone"):
        assert command(*school.teach, "--calibration", earlier, "--input", fog, "--out", tmp_path / out) == 0
    assert len(load_tree(tmp_path / "both", "calibration")["taught_frames"]) == 2
    assert accuracy(school, tmp_path / "both", "night") > accuracy(school, tmp_path / "fog alone", "night") + 0.02
    assert accuracy(school, tmp_path / "both", "fog") > accuracy(school, school.calibration, "fog", budget=1)


def test_a_lesson_that_does_harm_is_not_written(school, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(batches, "TEMPERATURE", -1.0)
    assert command(*school.teach, "--input", school.night, "--out", tmp_path / "out") == 2
    assert "was not written" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_lesson_that_overshoots_goes_less_of_the_way(school, tmp_path, monkeypatch):
    monkeypatch.setattr(teaching, "SHARES", (-30, 0.75))
    assert command(*school.teach, "--input", school.night, "--out", tmp_path / "out") == 0
    assert accuracy(school, tmp_path / "out", "night") == accuracy(school, school.lesson, "night")


def test_bfloat16_teaches_as_well_as_float32(school, tmp_path, monkeypatch):
    monkeypatch.setattr(trainer, "faster_in_bfloat16", lambda *_: True)
    assert command(*school.teach, "--input", school.night, "--out", tmp_path / "out") == 0
    files = tmp_path / "out", school.lesson
    assert not same_weights(*(load_tree(file, "calibration")["lesson"] for file in files))
    half, full = (accuracy(school, file, "night", budget=1) for file in files)
    assert half == pytest.approx(full, abs=0.005)


def test_mistakes_get_their_cause(school, tmp_path, capsys):
    def refusal(*more):
        assert command(*school.teach, "--out", tmp_path / "out", *more) == 2 and not (tmp_path / "out").exists()
        return capsys.readouterr().err

    assert "look clean" in refusal("--input", school.clean)
    assert "look clean" in refusal(
        "--input", school.night, "--cfg-options", "method.gate_start=90", "method.gate_full=99"
    )
    assert "12 usable frames or more, and there are 8" in refusal("--input", school.other_night)
    assert "nowhere" in refusal("--input", school.night, tmp_path / "nowhere")
    assert "one of the inputs" in refusal("--input", school.night, "--out", school.calibration)
    torch.save(school.model().apply(lambda each: getattr(each, "reset_parameters", int)()).state_dict(), tmp_path / "w")
    assert "another model" in refusal("--input", school.night, "--checkpoint", tmp_path / "w")
    assert command("calibrate", *school.flags, "--input", school.clean, "--steps", 0, "--out", tmp_path / "plain") == 0
    assert "calibrate --mentor" in refusal("--input", school.night, "--calibration", tmp_path / "plain")


def test_a_lesson_without_frames_predicts_the_same(school, tmp_path):
    assert command(*school.teach, "--input", school.night, "--no-frames", "--out", tmp_path / "out") == 0
    bare, whole = (load_tree(file, "calibration") for file in (tmp_path / "out", school.lesson))
    assert whole["clean_frames"] and whole["taught_frames"] and not bare["clean_frames"] and not bare["taught_frames"]
    assert b"JFIF" not in (tmp_path / "out").read_bytes() and len(bare["trained_on"]) == bare["frames"]
    assert accuracy(school, tmp_path / "out", "night") == accuracy(school, school.lesson, "night")


def test_progress_of_format_1_goes_on_from_its_weights(school, tmp_path, monkeypatch, caplog):
    words, progress = (*school.teach, "--input", school.night, "--out", tmp_path / "out"), tmp_path / "out.progress"
    with monkeypatch.context() as patch:
        patch.setattr(trainer.Trainer, "_judge", lambda *_: signal.raise_signal(signal.SIGINT))
        assert command(*words) == 130
    saved = load_tree(progress, "progress")
    weights = saved.pop("trainer")["weights"] | load_tree(school.lesson, "calibration")["lesson"]
    save_tree(
        progress, "progress", saved | {"student": {"weights": weights, "steps": 80, "optimizer": {}}, "seconds": 1}
    )
    assert command(*words) == 0 and "from step 80" in caplog.text
    source = school.model().state_dict()
    wanted = {name: source[name].lerp(each, 0.75) for name, each in weights.items()}
    assert_close(load_tree(tmp_path / "out", "calibration")["lesson"], wanted)


def test_the_backbone_may_move(school, tmp_path, capsys):
    old = shutil.copytree(school.backbone, tmp_path / "old")
    calibrate = "calibrate", *school.flags, "--input", school.clean, "--steps", 0
    assert command(*calibrate, "--mentor", old, "--out", tmp_path / "calibration") == 0
    words = *school.teach, "--calibration", tmp_path / "calibration", "--input", school.night, "--out", tmp_path / "out"
    new = old.rename(tmp_path / "new")
    assert command(*words) == 2 and "--mentor" in capsys.readouterr().err
    assert command(*words, "--mentor", new) == 0
