"""Frozen, folded, repeated and 16-bit layers: `gold` acts on each as on the plain model, or says that it can't."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from timm.layers import FrozenBatchNormAct2d
from torch import nn
from torch.testing import assert_close
from torchvision.ops import FrozenBatchNorm2d

import gold_seg
from gold_seg.calibration.files import save_calibration
from gold_seg.calibration.fitting import CalibrationSettings, fit
from gold_seg.gated.segmentation import CANNOT_ACT, CORRECTS_NOTHING
from gold_seg.methods.source_data import Calibration
from gold_seg.models.files.checkpoints import weights_digest
from gold_seg.models.segmentation.networks import as_network
from gold_seg.storage import load_tree
from tests.mentors import scenes

pytestmark = pytest.mark.slow
NIGHT, LABELS = scenes(6, 2, "night")


class ByHand(nn.Module):
    """Buffers alone, as in detectron2. As in DETR, it doesn't state its eps."""

    def __init__(self, width):
        super().__init__()
        for name in ("weight", "bias", "running_mean", "running_var"):
            self.register_buffer(name, torch.ones(width))

    def forward(self, maps):
        return F.batch_norm(maps, self.running_mean, self.running_var, self.weight, self.bias)


class Twice(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, images):
        return (self.model(images) + self.model(images.flip(3)).flip(3)) / 2


def folded(model, places=(0, 3)):
    for index in places:
        model[index], model[index + 1] = nn.utils.fuse_conv_bn_eval(*model[index : index + 2]), nn.Identity()
    return model


def play(model, frames=NIGHT):
    return torch.cat([model(frame[None].to(next(model.parameters()).dtype)) for frame in frames]).detach().float()


def adapted(model, frames=NIGHT, **options):
    with gold_seg.adapt(model, **options):
        return play(model, frames)


def accuracy(logits):
    return (logits.argmax(1) == LABELS[:, ::2, ::2]).float().mean().item()


def calibrated(model, path):
    fitted = fit(as_network(model), scenes(8, 1)[0].split(1), CalibrationSettings(steps=2), lambda *_: None)
    save_calibration(path, Calibration(fitted.correction), weights_digest(model), {})
    return path


@pytest.mark.parametrize("options", [{}, {"method": "bn"}], ids=str)
@pytest.mark.parametrize("kind", [FrozenBatchNorm2d, FrozenBatchNormAct2d, ByHand])
def test_frozen_batch_norm_adapts_as_the_plain_one(school, kind, options):
    model = school.model()
    model[1], model[4] = kind(8), kind(12)
    model.load_state_dict(school.model().state_dict(), strict=False)
    assert_close(adapted(model, **options), adapted(school.model(), **options), atol=2e-3, rtol=1e-3)


def test_layers_that_are_called_twice_gain_and_leave_clean_frames_alone(school):
    model, clean = Twice(school.model()), scenes(3, 1)[0]
    assert accuracy(adapted(model)) > accuracy(play(model)) + 0.1
    assert torch.equal(adapted(model, clean), play(model, clean))


def test_each_call_of_a_layer_has_statistics_of_its_own():
    def build(shared):
        torch.manual_seed(0)
        norm, first, second = nn.BatchNorm2d(4), nn.Conv2d(3, 4, 1), nn.Conv2d(4, 4, 1)
        return nn.Sequential(first, norm, second, norm if shared else nn.BatchNorm2d(4), nn.Conv2d(4, 3, 1)).eval()

    assert_close(adapted(build(True), depth=2), adapted(build(False), depth=2))


@pytest.mark.parametrize("change", [folded, Twice])
def test_once_calibrated_it_gains_and_its_state_and_weights_carry_over(school, change, tmp_path):
    model, plain = change(school.model()), change(school.model())
    options = {"calibration": calibrated(model, tmp_path / "c.safetensors")}
    with gold_seg.adapt(model, **options) as adaptation:
        play(model, NIGHT[:2])
        state, found = adaptation.state_dict(), play(model)
    assert accuracy(found) > accuracy(play(plain)) + 0.1
    with gold_seg.adapt(model, **options) as adaptation:
        adaptation.load_state_dict(state)
        assert torch.equal(play(model), found)
        adaptation.freeze()
        plain.load_state_dict(adaptation.frozen_weights())
        assert_close(play(model), play(plain), atol=1e-3, rtol=1e-3)


def test_a_folded_backbone_is_calibrated_though_the_head_keeps_its_batch_norm(tmp_path):
    torch.manual_seed(0)
    body = [nn.Conv2d(3, 4, 1), nn.ConvTranspose2d(4, 6, 1, groups=2), nn.Conv2d(6, 4, 1), nn.Conv2d(4, 4, 1)]
    model = nn.Sequential(*body, nn.BatchNorm2d(4), nn.Conv2d(4, 3, 1)).eval()
    path = calibrated(model, tmp_path / "c.safetensors")
    assert [layer["name"] for layer in load_tree(path, "calibration")["layers"]] == list("01234")
    with gold_seg.adapt(model, calibration=path) as adaptation:
        play(model)
        adaptation.freeze()
        weights, expected = adaptation.frozen_weights(), play(model)
    assert not torch.equal(weights["1.weight"], model[1].weight)
    model.load_state_dict(weights)
    assert_close(play(model), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-4), (torch.float16, 0.01), (torch.bfloat16, 0.1)])
def test_weights_of_any_precision_adapt_as_in_float32(school, dtype, tolerance):
    def change(model):
        return adapted(model)[-1] - play(model)[-1]

    expected = change(school.model())
    assert (change(school.model().to(dtype)) - expected).norm() < tolerance * expected.norm()


def grouped(model):
    model[1], model[4] = nn.GroupNorm(2, 8), nn.GroupNorm(2, 12)
    return model


def with_unused_norm(model):
    model[0].spare = nn.BatchNorm2d(3)
    return model


IDLE = {
    "folded": (folded, {}),
    "GroupNorm": (grouped, {}),
    "no blend weight": (lambda model: model, {"stream_share": 0}),
    "its only norm layer never runs": (lambda model: with_unused_norm(folded(model)), {}),
}


@pytest.mark.parametrize("cause", IDLE)
def test_gold_says_once_that_it_cannot_act(school, cause, caplog):
    change, options = IDLE[cause]
    with gold_seg.adapt(model := change(school.model()), **options) as adaptation:
        events = [event for frame in NIGHT for event in (model(frame[None]), adaptation.events)[1]]
    message = CORRECTS_NOTHING if options else CANNOT_ACT
    assert events.count(message) == caplog.messages.count(message) == 1 and "--clean" in CANNOT_ACT


@pytest.mark.parametrize("change", [Twice, lambda model: model])
def test_it_does_not_where_it_acts_or_has_no_need_to(school, change, caplog):
    adapted(change(school.model()), torch.cat([scenes(2, 1)[0], NIGHT[:1].repeat(12, 1, 1, 1)]))
    assert CANNOT_ACT not in caplog.messages


@pytest.mark.usefixtures("whole_graphs")
def test_frozen_layers_that_are_called_twice_compile(school, monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager"))
    model = Twice(school.model())
    model.model[4] = FrozenBatchNorm2d(12)
    found, expected = (adapted(model, NIGHT[:2], compile=compiled) for compiled in (True, False))
    assert_close(found, expected, atol=2e-3, rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_fake_quantised_model_gets_its_ranges_back_and_its_frozen_weights_a_warning(school, caplog):
    from torch.ao import quantization

    model = school.model().train()
    model.qconfig = quantization.get_default_qat_qconfig("fbgemm")
    quantization.fuse_modules_qat(model, [["0", "1", "2"], ["3", "4", "5"]], inplace=True)
    play(quantization.prepare_qat(model, inplace=True).eval(), scenes(2, 1)[0])
    before = {name: value.clone() for name, value in model.state_dict().items()}
    with gold_seg.adapt(model) as adaptation:
        play(model)
        adaptation.frozen_weights()
    assert_close(dict(model.state_dict()), before, rtol=0, atol=0)
    assert "fake-quantised" in caplog.text
