"""Segmentors as mentors, and a model to which even the clean frames are a shift."""

import pytest
import torch

from tests.finetuning.runs import errors, notes
from tests.mentors import command, write_scenes

pytestmark = pytest.mark.slow
#: It takes the strongest colour, so it is right in any light.
TEACHER = """
import torch
from torch import nn

def build(classes=("Blue", "green", "red", "tram")):
    model = nn.Sequential(nn.AvgPool2d(5, 1, 2), nn.Conv2d(3, 4, 1, bias=False))
    model[1].weight.data = 50 * torch.eye(4, 3)[[2, 1, 0, 3], :, None, None]
    model.classes = list(classes)
    return model

def foreign():
    return build(("bleu", "vert", "rouge", "tram"))
"""


@pytest.fixture
def taught(school, tmp_path):
    (tmp_path / "teacher.py").write_text(TEACHER)

    def run(*more, function="build", clean=school.clean, drive=school.night):
        given = "--clean", clean, "--input", drive, "--mentor", f"{tmp_path}/teacher.py:{function}", "--steps", 100
        return command("finetune", *school.flags, *given, *more, "--work-dir", tmp_path / "out")

    return run


def test_a_segmentors_classes_are_matched_by_name(school, taught, tmp_path, caplog):
    assert taught("--mentor-height", 96) == 0
    assert errors(school.model(), tmp_path / "out/model.pth").night < 0.5 * errors(school.model()).night
    assert "no class never" in caplog.text


def test_other_names_need_a_class_map(school, taught, tmp_path, capsys):
    assert taught(function="foreign") == 2
    assert "don't match" in capsys.readouterr().err
    (tmp_path / "map.csv").write_text("id,name,model\n0,red,rouge\n1,green,vert\n2,blue,bleu\n")
    assert taught("--class-map", tmp_path / "map.csv", function="foreign") == 0
    assert errors(school.model(), tmp_path / "out/model.pth").night < 0.5 * errors(school.model()).night
    assert command("finetune", tmp_path / "out/recipe.py", "--resume", "--work-dir", tmp_path / "out") == 0


@pytest.mark.parametrize("mentor", ["segmentor", "DINOv2"])
def test_a_borrowed_model_learns_the_day_of_its_new_camera(school, taught, tmp_path, mentor):
    clean, drive = (write_scenes(tmp_path / str(seed), 16, seed, "fog") for seed in (4, 5))
    assert taught(*["--mentor", school.backbone] * (mentor == "DINOv2"), clean=clean, drive=drive) == 0
    assert notes(tmp_path / "out")["clean_basis"] == "mentor"
    assert errors(school.model(), tmp_path / "out/model.pth").fog < 0.5 * errors(school.model()).fog


def test_a_mask2former_of_random_weights_labels_frames_and_cannot_cost_the_day(school, taught, tmp_path, capsys):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    stages = [f"stage{number}" for number in (1, 2, 3, 4)]
    backbone = transformers.SwinConfig(embed_dim=8, depths=[1] * 4, num_heads=[1] * 4, out_features=stages)
    sizes = dict(feature_size=32, mask_feature_size=32, hidden_dim=32, encoder_feedforward_dim=32, dim_feedforward=32)
    sizes |= dict(encoder_layers=1, decoder_layers=2, num_attention_heads=2, num_queries=8)
    names = dict(enumerate(["red", "green", "blue", "tram"]))
    config = transformers.Mask2FormerConfig(backbone_config=backbone, id2label=names, **sizes)
    transformers.Mask2FormerForUniversalSegmentation(config).save_pretrained(tmp_path / "large")
    transformers.Mask2FormerImageProcessor(size=dict(height=64, width=64)).save_pretrained(tmp_path / "large")
    status = taught("--mentor", f"hf:{tmp_path / 'large'}", "--steps", 30)
    assert (tmp_path / "out/finetune.json").exists(), capsys.readouterr().err
    assert notes(tmp_path / "out")["steps"] == 30
    if status == 0:
        assert errors(school.model(), tmp_path / "out/model.pth").day < errors(school.model()).day + 0.01
