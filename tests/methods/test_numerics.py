"""What every method inherits about precision and devices."""

import pytest
import torch
from torch import nn

import gold_seg
from gold_seg.core.state import moved, snapshot
from gold_seg.core.subspace.agop import _precise
from gold_seg.models import subnormals
from gold_seg.models.files.checkpoints import weights_digest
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


def test_a_matrix_leaves_an_apple_gpu_before_it_becomes_float64():
    class OnMps(torch.Tensor):
        device = torch.device("mps")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

        def double(self):
            raise TypeError("the MPS framework doesn't support float64")

    assert _precise(torch.eye(2).as_subclass(OnMps)).dtype == torch.float64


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
