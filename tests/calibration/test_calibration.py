import copy
import json
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors
import torch
from PIL import Image
from torch import nn
from torch.testing import assert_close

import gold_seg
from gold_seg.calibration import fitting, prototypes
from gold_seg.calibration.clean_frames import CleanFrames
from gold_seg.calibration.files import load_calibration
from gold_seg.calibration.parameters import Parameters
from gold_seg.cli import main
from gold_seg.core.pixels import Pixels
from gold_seg.models.files.checkpoints import weights_digest
from gold_seg.models.segmentation.networks import as_network
from gold_seg.paths import CONFIGS
from gold_seg.runs import clean as clean_module
from gold_seg.storage import load_tree
from gold_seg.streams.builtin.drive import BuiltInDrive
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, logits_of, street_model, write_drive

STREET = "--model", STREET_CONFIG, "--checkpoint", STREET_WEIGHTS
TINY = """
from torch import nn
def build():
    return nn.Sequential(nn.Conv2d(3, 8, 5, 4), nn.GroupNorm(2, 8), nn.ReLU(), nn.Conv2d(8, 4, 1))
"""


def command(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def clear():
    return [each.image[::2, ::2].copy() for each in BuiltInDrive("clear", 16).read()]


@pytest.fixture(scope="module")
def folder(clear, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clear")
    for index, frame in enumerate(clear):
        Image.fromarray(frame).save(folder / f"{index:02}.png")
    return folder


@pytest.fixture(scope="module")
def fog(tmp_path_factory):
    return write_drive(tmp_path_factory.mktemp("fog"), 10)


@pytest.fixture(scope="module")
def file(folder, tmp_path_factory):
    file = tmp_path_factory.mktemp("calibration") / "street.safetensors"
    assert command("calibrate", *STREET, "--input", folder, "--out", file, "--steps", 20) == 0
    return file


@pytest.mark.slow
def test_sixteen_frames_make_a_file_that_helps_in_fog_and_resumes_only_with_itself(file, fog, tmp_path, capsys):
    with safetensors.safe_open(file, "pt") as opened:
        assert opened.metadata()["format"] == "3"
    run = "test", *STREET, "--input", fog / "images", "--labels", fog / "labels", "--work-dir", tmp_path
    assert command(*run, "--calibration", file) == 0
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["miou"] > results["source"]["miou"] + 5 and results["gate_open_share"] == 1
    assert command(*run, "--resume") == 2 and "calibration" in capsys.readouterr().err


@pytest.mark.slow
def test_on_its_own_frames_the_gate_stays_shut_and_the_summary_says_so(file, folder, tmp_path, capsys):
    assert command("test", *STREET, "--input", folder, "--calibration", file, "--work-dir", tmp_path) == 0
    assert "gate stayed shut" in capsys.readouterr().out


@pytest.mark.slow
def test_a_file_of_another_model_or_a_damaged_one_is_refused(file, tmp_path):
    other = street_model()
    other.decode_head.conv_seg.bias.data += 1
    with pytest.raises(gold_seg.UserError, match="another model"):
        gold_seg.adapt(other, calibration=file)
    (tmp_path / "cut").write_bytes(file.read_bytes()[:-9])
    with pytest.raises(gold_seg.UserError, match="cut is damaged"):
        gold_seg.adapt(other, calibration=tmp_path / "cut")
    assert logits_of(other, torch.zeros(64, 64, 3, dtype=torch.uint8).numpy()).isfinite().all()


@pytest.mark.slow
def test_too_few_frames_are_refused(fog, tmp_path, capsys):
    words = "calibrate", *STREET, "--input", fog / "images", "--out", tmp_path / "file", "--steps", 0
    assert command(*words, "--max-frames", 5) == 2 and "there are 5" in capsys.readouterr().err
    assert not (tmp_path / "file").exists()


@pytest.mark.slow
def test_far_frames_get_plain_gold_and_clean_ones_stay_clean(fog, folder, tmp_path, caplog):
    def calibrated(frames):
        out = tmp_path / f"{frames.name}.safetensors"
        assert command("calibrate", *STREET, "--input", frames, "--out", out, "--steps", 2) == 0
        return out

    file = calibrated(fog / "images")
    assert "far from" in caplog.text
    run = "test", *STREET, "--input", fog / "images", "--labels", fog / "labels", "--work-dir", tmp_path / "run"
    assert command(*run, "--calibration", file) == 0
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert results["miou"] > results["source"]["miou"] + 5
    assert command(*run[:-1], tmp_path / "plain") == 0
    assert json.loads((tmp_path / "plain/results.json").read_text())["iou"] == results["iou"]
    network = as_network(model := street_model())
    assert load_calibration(file, network, weights_digest(model)).correction.shifted
    assert not load_calibration(calibrated(folder), network, weights_digest(model)).correction.shifted


@pytest.mark.parametrize("robust", [True, False])
def test_a_robust_model_starts_with_its_first_layer_alone_corrected(clear, robust):
    """After a blur, only the light is left to change, and the first BatchNorm undoes that for a linear model."""
    torch.manual_seed(0)
    first = nn.Conv2d(3, 3, 16, 16, groups=3), nn.BatchNorm2d(3)
    nn.init.constant_(first[0].weight, 1 / 256)
    model = nn.Sequential(*first, nn.Conv2d(3, 8, 1), nn.BatchNorm2d(8), nn.Conv2d(8, 4, 1)).eval()
    network = as_network(model, pixels=Pixels()) if robust else as_network(street_model())
    frames = [network.from_pixels(torch.from_numpy(each).permute(2, 0, 1)[None] / 255) for each in clear[:2]]
    guess = CleanFrames(network, frames).first_guess()
    early, deep = guess.share.tensor_split([guess.widths[0]], 1)
    assert early.min() > 0 and (not deep.any() if robust else deep.min() > 0)


def test_an_output_that_would_lose_something_is_refused_at_once(folder, tmp_path, capsys):
    for out, cause in {STREET_WEIGHTS: "would be lost", tmp_path: "is a folder"}.items():
        assert command("calibrate", *STREET, "--input", folder, "--out", out) == 2 and cause in capsys.readouterr().err


@pytest.mark.slow
def test_a_model_without_batchnorm_gets_a_gate_a_correction_and_frozen_weights(folder, clear, tmp_path):
    (tmp_path / "tiny.py").write_text(TINY)
    names, file = {}, tmp_path / "file"
    exec(TINY, names)
    torch.manual_seed(1)
    plain = names["build"]().eval()
    torch.save(plain.state_dict(), tmp_path / "tiny.pth")
    words = "--model", f"{tmp_path}/tiny.py:build", "--checkpoint", tmp_path / "tiny.pth", "--input", folder
    assert command("calibrate", *words, "--out", file, "--steps", 60) == 0
    model, images = copy.deepcopy(plain), torch.from_numpy(clear[8]).permute(2, 0, 1)[None] / 255
    tinted = images * torch.tensor([1.0, 0.6, 0.3])[:, None, None]
    adaptation = gold_seg.adapt(model, calibration=file)
    assert torch.allclose(model(images), plain(images), atol=1e-5) and adaptation.signals["gate"] == 0
    adaptation.reset()
    corrected = model(tinted)
    assert (corrected - plain(images)).abs().mean() < 0.8 * (plain(tinted) - plain(images)).abs().mean()
    state = adaptation.state_dict()
    plain.load_state_dict(adaptation.frozen_weights())
    adaptation.freeze()
    assert_close(plain(tinted), model(tinted))
    adaptation.remove()
    with pytest.raises(gold_seg.UserError, match="only its calibration has"):
        gold_seg.adapt(model).load_state_dict(state)


def small_problem():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Tanh(), nn.Conv2d(4, 3, 1)).eval()
    network, frames = as_network(model.requires_grad_(False), pixels=Pixels()), list(torch.rand(8, 1, 3, 16, 16))
    clean = CleanFrames(network, frames)
    return network, frames, Parameters(clean.first_guess(), clean.pooled)


def test_at_its_start_a_calibration_leaves_the_clean_frames_alone():
    network, frames, parameters = small_problem()
    images = torch.cat(frames)
    assert_close(fitting.corrected(network, parameters.correction(), images), network.run(images), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["by_depth", "by_layer", "by_channel", "offset"])
def test_the_gradients_match_finite_differences(name):
    network, frames, parameters = small_problem()
    tensor = parameters.tensors[name]

    def loss():
        return fitting.corrected(network, parameters.correction(), frames[0] * 3 + 1).square().mean()

    (gradient,), sides = torch.autograd.grad(loss(), tensor), []
    direction = gradient / gradient.norm()
    for step in (0.01, -0.02):
        tensor.data += step * direction
        sides.append(loss().item())
    assert (sides[0] - sides[1]) / 0.02 == pytest.approx(gradient.norm().item(), rel=0.03)


@pytest.mark.parametrize(("harmless", "strength"), [([True], 1.0), ([False, True], 0.5), ([False, False], 0.0)])
def test_a_correction_that_harms_the_held_out_frames_is_weakened_or_dropped(monkeypatch, harmless, strength):
    network, frames, _ = small_problem()
    scores = iter([50.0, 40.0, 60.0 if each else 45.0, 30.0] for each in harmless)
    monkeypatch.setattr(fitting, "_agreements", lambda *_: next(scores))
    fitted = fitting.fit(network, frames, fitting.CalibrationSettings(steps=2, shifted=False), lambda *_: None)
    assert fitted.strength == strength and fitted.after >= fitted.before
    dark = frames[0] / 4
    assert torch.allclose(fitting.corrected(network, fitted.correction, dark), network(dark).logits) == (not strength)


@pytest.mark.slow
def test_the_runner_hook_takes_a_calibration(file, fog):
    frame, hooked, direct = np.array(Image.open(min((fog / "images").iterdir()))), street_model(), street_model()
    gold_seg.GOLDHook(calibration=file).before_test_epoch(
        SimpleNamespace(model=hooked, test_dataloader=SimpleNamespace(dataset=None))
    )
    with gold_seg.adapt(direct):
        uncalibrated = logits_of(direct, frame)
    gold_seg.adapt(direct, calibration=file)
    logits = logits_of(hooked, frame)
    assert torch.equal(logits, logits_of(direct, frame)) and not torch.allclose(logits, uncalibrated, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--amp", "--compile"])
def test_lower_precision_and_compiling_keep_the_score(file, fog, tmp_path, monkeypatch, request, flag):
    if flag == "--compile":
        request.getfixturevalue("whole_graphs")
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager"))
    run, scores = ("test", *STREET, "--input", fog / "images", "--labels", fog / "labels", "--calibration", file), []
    for name, flags in (("plain", []), ("other", [flag])):
        assert command(*run, "--no-source", "--work-dir", tmp_path / name, *flags) == 0
        scores.append(json.loads((tmp_path / name / "results.json").read_text())["miou"])
    assert scores[1] == pytest.approx(scores[0], abs=1)


@pytest.mark.slow
def test_the_shipped_calibration_fits_the_built_in_model_and_helps_it(tmp_path):
    run, scores = ("test", CONFIGS / "carla/gold_clear2fog.py", "--cfg-options", "data.frames=20", "--no-source"), []
    for name, flags in (("plain", ["--cfg-options", "clean=[]"]), ("calibrated", [])):
        assert command(*run, "--work-dir", tmp_path / name, *flags) == 0
        scores.append(json.loads((tmp_path / name / "results.json").read_text())["miou"])
    assert scores[1] > scores[0] + 2


@pytest.mark.slow
def test_adapt_calibrates_on_clean_frames_once_and_says_what_it_has(school, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(clean_module, "CalibrationSettings", partial(fitting.CalibrationSettings, steps=20))
    run = "adapt", *school.flags, "--input", school.night, "--labels", school.night.with_name("labels")
    assert command(*run, "--clean", school.clean, "--max-frames", 4, "--work-dir", tmp_path / "first") == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("Method: gold, which") and "a calibration" in lines[1]
    assert lines[2].startswith("The calibration helps") and "left out the last 12 frames" in " ".join(lines)

    monkeypatch.delattr(clean_module, "calibrate")
    (tmp_path / "second").mkdir()
    (own := tmp_path / "second/calibration.safetensors").write_text("the user's")
    kept = tmp_path / "first/calibration.safetensors"
    for name, flags in {"second": ("--clean", school.clean), "third": ("--calibration", kept)}.items():
        assert command(*run, *flags, "--max-frames", 4, "--work-dir", tmp_path / name) == 0
    scores = {json.loads(file.read_text())["miou"] for file in tmp_path.glob("*/results.json")}
    assert len(scores) == 1 and own.read_text() == "the user's"
    assert command(*run, "--clean", school.other_night, "--resume", "--work-dir", tmp_path / "first") == 2


@pytest.mark.slow
def test_a_calibration_holds_no_frame_and_no_path(school):
    content = load_tree(school.calibration, "calibration")
    assert not {"clean_frames", "taught_frames"} & content.keys()
    assert str(school.calibration.parent).encode() not in school.calibration.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gold", "gold-paper"])
def test_the_benchmarks_configs_bring_source_data_for_their_own_model_alone(method, tmp_path, monkeypatch):
    monkeypatch.setattr(prototypes, "PROTOTYPE_FRAMES", 2)
    run = "test", CONFIGS / f"carla/{method}_day2night.py", "--max-frames", 1
    assert (
        command(*run, "--work-dir", tmp_path / "own") == command(*run, *STREET, "--work-dir", tmp_path / "other") == 0
    )
    own, other = (json.loads((tmp_path / name / "results.json").read_text()) for name in ("own", "other"))
    assert "labels" in own["source_data"] and other["source_data"] is None


@pytest.mark.parametrize(("norm_eval", "asked", "shifted"), [(0, None, 1), (1, None, 0), (1, True, 1), (0, False, 0)])
def test_far_frames_are_shifted_unless_the_statistics_were_frozen(norm_eval, asked, shifted):
    network, frames, _ = small_problem()
    network.model.norm_eval = bool(norm_eval)
    fitted = fitting.fit(network, frames, fitting.CalibrationSettings(steps=0, shifted=asked), lambda *_: None)
    assert fitted.correction.shifted == bool(shifted)
