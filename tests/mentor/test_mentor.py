import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import gold_seg
from gold_seg.core.learning.distortions import relit
from gold_seg.mentor.head import Mentor
from gold_seg.models.loading import import_mmseg
from tests.mentors import command, scenes, write_backbone
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, write_drive


@given(st.integers(0, 1000), st.floats(0, 1))
def test_the_joint_prediction_leaves_unknown_classes_to_the_model(seed, weight):
    own, model = 3 * torch.randn(2, 1, 4, 2, 3, generator=torch.Generator().manual_seed(seed))
    mentor = SimpleNamespace(head=SimpleNamespace(known=torch.tensor([True, False, True, True])))
    joint, mine, its = Mentor.joint(mentor, own, model, weight).exp(), own.softmax(1), model.softmax(1)
    assert_close(joint[:, 1], its[:, 1])
    assert_close(joint.sum(1), torch.ones(1, 2, 3))
    geometric = mine**weight * its ** (1 - weight)
    assert_close(joint[:, 0] / joint[:, 2], geometric[:, 0] / geometric[:, 2], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(("disputed", "weight", "winner"), [(1, 0.75, 1), (6, 0.75, 0), (6, 0, 1)])
def test_a_sure_model_outvotes_the_mentor_in_labels_only_while_it_copes(disputed, weight, winner):
    mentor = Mentor.__new__(Mentor)
    mentor.head = SimpleNamespace(known=torch.ones(2, dtype=torch.bool))
    own, model = (torch.tensor([lead, 0.0]).view(1, 2, 1, 1).repeat(1, 1, 1, 10) for lead in (2, 12))
    model[:, 0, :, :disputed] = -12
    labels = mentor.detailed(own, model, weight).argmax(1).flatten()
    assert (labels[:disputed] == winner).all() and (labels[disputed:] == 0).all()


def test_in_a_relit_frame_a_bright_class_is_as_often_the_darker_one():
    torch.manual_seed(0)
    sky = torch.zeros(1, 1, 8, 8).index_fill(2, torch.arange(4), 1)
    pixels, classes = (0.2 + 0.7 * sky).repeat(1, 3, 1, 1), torch.cat([sky, 1 - sky], 1)
    views = torch.cat([relit(pixels, classes) for _ in range(200)])
    assert 0.4 < (views[:, :, :4].mean((1, 2, 3)) < views[:, :, 4:].mean((1, 2, 3))).float().mean() < 0.6


@pytest.mark.slow
def test_calibrating_names_the_classes_never_shown_and_a_backbone_must_stay_the_same(school, tmp_path, capsys, caplog):
    backbone, file = shutil.copytree(school.backbone, tmp_path / "backbone"), tmp_path / "file"
    calibrate = "calibrate", *school.flags, "--input", school.clean, "--steps", 0, "--out", file, "--mentor"
    assert command(*calibrate, tmp_path / "none") == 2 and "does not exist" in capsys.readouterr().err
    assert command(*calibrate, backbone) == 0 and "to the model: never." in caplog.text
    write_backbone(backbone, seed=1)
    with pytest.raises(gold_seg.UserError, match="other weights"):
        gold_seg.adapt(school.model(), "mentor", calibration=file)
    shutil.rmtree(backbone)
    with pytest.raises(gold_seg.UserError, match="mentor's backbone"):
        gold_seg.adapt(school.model(), "mentor", calibration=file)
    with pytest.raises(gold_seg.UserError, match="calibrate --mentor"):
        gold_seg.adapt(school.model(), "mentor")


@pytest.mark.slow
def test_the_joint_prediction_beats_the_model_and_mmseg_reads_it_as_labels(school, tmp_path):
    run = "test", *school.flags, "--calibration", school.calibration, "--input", school.other_night
    labels = school.other_night.with_name("labels")
    assert command(*run, "--labels", labels, "--method", "mentor", "--save-predictions", "--work-dir", tmp_path) == 0
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["miou"] > results["source"]["miou"] + 10
    import_mmseg()
    from mmseg.datasets import BaseSegDataset, LoadAnnotations

    folders = {"img_path": str(school.other_night), "seg_map_path": str(tmp_path / "predictions")}
    dataset = BaseSegDataset(img_suffix=".png", data_prefix=folders, pipeline=[LoadAnnotations()])
    read = np.stack([each["gt_seg_map"] for each in dataset])
    assert (read == scenes(8, 3)[1].numpy()).mean() > 0.85


@pytest.mark.slow
def test_the_real_backbone_sees_through_fog(tmp_path):
    """The one test that needs the network."""
    hub = pytest.importorskip("huggingface_hub")
    try:
        folder = hub.snapshot_download("facebook/dinov2-small", allow_patterns=["config.json", "*.safetensors"])
    except OSError:
        pytest.skip("the Hugging Face Hub can't be reached")
    model, fog = ("--model", STREET_CONFIG, "--checkpoint", STREET_WEIGHTS), write_drive(tmp_path / "fog", 4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gold_seg.mentor.backbone.SHORT_SIDE", 10)
        patch.setattr("gold_seg.mentor.head.STEPS", 60)
        clean = "configs/carla/gold_day2night.py", "--max-frames", 8, "--steps", 0
        assert command("calibrate", *clean, "--mentor", folder, "--out", tmp_path / "file") == 0
        run = "test", *model, "--calibration", tmp_path / "file", "--input", fog / "images", "--labels", fog / "labels"
        assert command(*run, "--method", "mentor", "--work-dir", tmp_path / "run") == 0
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert results["miou"] > results["source"]["miou"] + 5


@pytest.mark.slow
def test_a_run_and_adapt_find_a_backbone_that_has_moved(school, tmp_path):
    old, file = shutil.copytree(school.backbone, tmp_path / "old"), tmp_path / "calibration"
    assert (
        command("calibrate", *school.flags, "--input", school.clean, "--steps", 0, "--mentor", old, "--out", file) == 0
    )
    new = old.rename(tmp_path / "new")
    run = "test", *school.flags, "--input", school.other_night, "--calibration", file, "--work-dir", tmp_path
    run += "--method", "mentor"
    assert command(*run) == 2 and command(*run, "--mentor", new) == 0
    with pytest.raises(gold_seg.UserError, match="old"):
        gold_seg.adapt(school.model(), "mentor", calibration=file)
    gold_seg.adapt(school.model(), "mentor", calibration=file, mentor=new).remove()
