"""What every method inherits about precision and devices."""

import pytest
import torch
from torch import nn

import gold_seg
from gold_seg.calibration.fitting import CalibrationSettings, fit
from gold_seg.core.state import moved, snapshot
from gold_seg.models import subnormals
from gold_seg.models.files.checkpoints import weights_digest
from gold_seg.models.segmentation.networks import as_network
from tests.gpu import Gpu, not_on_mps
from tests.mentors import scenes
from tests.mmseg_models import same_weights


def segmentor():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 4, 1)).eval()


@pytest.mark.parametrize("method, settings", [("gold", {}), ("gold-paper", {"trains": "all"})])
def test_one_autocast_block_around_all_frames_is_as_one_around_each(method, settings):
    frames, first, second = torch.rand(4, 1, 3, 32, 32), segmentor(), segmentor()
    gold_seg.adapt(first, method, **settings), gold_seg.adapt(second, method, **settings)
    with torch.autocast("cpu", torch.bfloat16):
        together = [first(frame) for frame in frames]
        assert torch.is_autocast_cache_enabled()
    for frame, logits in zip(frames, together, strict=True):
        with torch.autocast("cpu", torch.bfloat16):
            assert torch.equal(second(frame), logits)


def test_adams_step_count_stays_on_the_host_when_a_state_moves():
    layer = nn.Linear(2, 2)
    optimizer = torch.optim.Adam(layer.parameters())
    layer(torch.ones(2)).sum().backward()
    optimizer.step()
    state = moved({"optimizer": snapshot(optimizer), "mean": [torch.ones(2)]}, torch.device("meta"))
    there = torch.optim.Adam(layer.to("meta").parameters())
    there.load_state_dict(state["optimizer"])
    assert state["mean"][0].is_meta
    assert [(each["step"].is_cpu, each["exp_avg"].is_meta) for each in there.state.values()] == [(True, True)] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"refresh_every": 2}, {"cameras": 2}, {"method": "bn"}, {"method": "gold-paper"}],
    ids=str,
)
def test_the_main_path_needs_nothing_that_apples_gpus_lack(school, options, monkeypatch):
    frames = scenes(8, 2, "night")[0].split(2)
    with gold_seg.adapt(model := school.model(), **options):
        expected = [model(each) for each in frames]
    with Gpu(monkeypatch, model, frames, lacking=not_on_mps()) as gpu, gold_seg.adapt(model, **options) as adaptation:
        found = [(model(each), adaptation.signals, adaptation.state_dict())[0] for each in frames]
    assert gpu.refused <= {"batch_norm_update_stats"}  # which has a fallback
    torch.testing.assert_close(found, expected, atol=0.02, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cameras": 2}], ids=str)
def test_with_the_gate_open_a_frame_waits_once(school, options, monkeypatch):
    frames, waits = scenes(2, 2, "night")[0][None].repeat(14, 1, 1, 1, 1), []
    with Gpu(monkeypatch, model := school.model(), [frames]) as gpu, gold_seg.adapt(model, **options) as adaptation:
        for images in frames:
            before = gpu.waits
            model(images)
            waits.append(gpu.waits - before)
        assert adaptation.signals["gate"] in (1, [1, 1])
    # The first frame probes the model, and the tenth refreshes the basis.
    assert waits[1:9] + waits[10:] == [1] * 12


def test_a_calibration_seeds_no_gpu(school, monkeypatch):
    seeded = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeded.append)
    fit(as_network(school.model()), scenes(8, 1)[0].split(1), CalibrationSettings(steps=1), lambda *_: None)
    torch.manual_seed(7)
    assert seeded == [7]


def test_subnormal_weights_are_zero_while_a_model_adapts_and_come_back():
    model = segmentor()
    model[0].weight.data[:2], model[1].running_mean[0] = 1e-40, -1e-30
    weights, digest = snapshot(model), weights_digest(model)
    with gold_seg.adapt(model, "tent"):
        assert not model[0].weight[:2].any() and model[1].running_mean[0] == 0 and weights_digest(model) == digest
        model(torch.rand(1, 3, 16, 16))
        assert torch.tensor(1e-40) * 2 > 0
    assert same_weights(model.state_dict(), weights) and subnormals.flush(model)


@pytest.mark.slow
def test_cgnet_as_published_loads_as_its_cleaned_copy(shared):
    config = shared / "cgnet/model.py"
    published, cleaned = (
        gold_seg.load_model(config, shared / f"cgnet/{name}.pth") for name in ("model_subnormal", "model")
    )
    for name, tensor in published.state_dict().items():
        assert not ((tensor != 0) & (tensor.abs() < 1e-20)).any()
        torch.testing.assert_close(tensor, cleaned.state_dict()[name], atol=1e-10, rtol=0)
