import json
import subprocess
import sys

import pytest
import safetensors
import torch
from torch.testing import assert_close

import gold_seg
from tests.mentors import scenes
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
    taught, calibrated = (1 - accuracy(school, file, "night") for file in (school.lesson, school.calibration))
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
