import dataclasses
from functools import partial

import numpy as np
import pytest
import torch
from mmengine import ConfigDict
from PIL import Image
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import gold_seg
from gold_seg.gated.closed_form import sampled
from gold_seg.gated.frame import FrameSettings
from gold_seg.methods.registry import build_method
from gold_seg.models.segmentation.mmseg_segmentor import Segmentor
from gold_seg.streams.builtin.drive import BuiltInDrive
from tests.methods.helpers import batch, feed, start
from tests.mmseg_models import foggy_samples, logits_of, street_model


@pytest.fixture(scope="module")
def fog():
    return [image for image, _ in foggy_samples(14)]


@pytest.fixture(scope="module")
def inputs(fog):
    network = Segmentor(street_model())
    return [network.from_pixels(torch.from_numpy(frame).permute(2, 0, 1)[None] / 255) for frame in fog]


def gold(**settings):
    return build_method("gold", Segmentor(street_model()), **settings)


def learnt(method):
    return {key: value for key, value in method.state_dict().items() if key != "steps"}


def assert_same(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = list(first.values()), list(second.values())
    if isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        assert torch.equal(first, second) if isinstance(first, torch.Tensor) else first == second


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        self.names.append(function.__name__)
        return function(*arguments, **(keywords or {}))


@pytest.mark.slow
def test_a_frame_waits_once_and_makes_few_calls(shared, monkeypatch):
    network = Segmentor(gold_seg.load_model(shared / "camvid/model.py", shared / "camvid/model.pth"))
    pixels = torch.from_numpy(np.array(Image.open(min((shared / "camvid/day2dusk/images").iterdir()))))
    images = network.from_pixels(pixels.permute(2, 0, 1)[None] / 255 / 4)
    with torch.no_grad(), Calls() as plain:
        network.run(images)
    method, fetched = build_method("gold", network), []
    method.step(images)
    for name in ("tolist", "cpu", "numpy"):
        own = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda tensor, own=own: (fetched.append(tensor), own(tensor))[1])
    with Calls() as adapted:
        method.step(images)
    waits = [name for name in adapted.names if name.startswith(("_local_scalar_dense", "nonzero", "is_nonzero"))]
    assert method.statistics.gate == 1 and len(fetched) + len(waits) == 1
    # Beside the statistics, deep layers follow their own shift, and the adapter has its step and AGOP.
    assert len(adapted.names) <= 4.1 * len(plain.names)


@pytest.mark.slow
@pytest.mark.usefixtures("whole_graphs")
def test_the_prediction_compiles_into_one_graph(inputs, monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager"))
    eager, compiled = gold(), gold()
    compiled.compile()
    for images in inputs[:3]:
        assert_close(compiled.step(images), eager.step(images), atol=1e-3, rtol=1e-3)
    assert compiled.signals()["gate"] == 1


@pytest.mark.slow
def test_with_sliding_windows_the_gate_goes_by_the_whole_frame():
    frames, shifts = [each.image for each in BuiltInDrive("clear", 3).read()], []
    for config in ({"mode": "whole"}, {"mode": "slide", "crop_size": (64, 256), "stride": (64, 256)}):
        model = street_model()
        model.test_cfg = ConfigDict(config)
        adaptation = gold_seg.adapt(model)
        shifts.append([(logits_of(model, frame), adaptation.signals["shift"])[1] for frame in frames])
    assert shifts[1] == pytest.approx(shifts[0], abs=0.1) and adaptation.signals["gate"] == 0


@pytest.mark.parametrize(("value", "word"), [(0, "black"), (1, "blinding"), (0.5, "blank"), (torch.nan, "not finite")])
@pytest.mark.parametrize("task", ["segmentation", "classification"])
def test_a_bad_frame_leaves_no_trace(task, value, word):
    method = start("gold", task)
    feed(method, range(3))
    before = learnt(method)
    method.step(method.network.from_pixels(torch.full_like(batch(method.network), value)))
    assert word in method.events[0]
    assert_same(learnt(method), before)


@pytest.mark.slow
def test_clear_weather_undoes_what_fog_taught(fog):
    model, clear = street_model(), [each.image for each in BuiltInDrive("clear", 10).read()]
    gold_seg.adapt(model)
    for frame in fog + clear:
        adapted = logits_of(model, frame)
    assert (adapted.argmax(0) == logits_of(street_model(), clear[-1]).argmax(0)).float().mean() > 0.99


def test_the_hook_on_the_decode_head_adapts_the_features_with_no_backward_pass(fog, monkeypatch):
    monkeypatch.delattr(torch.Tensor, "backward")
    model, before, after = street_model(), [], []
    classifier = model.decode_head.conv_seg
    with gold_seg.adapt(model) as adaptation:
        assert classifier._forward_pre_hooks and "forward" not in vars(classifier)
        logits_of(model, fog[0])
        adapter = adaptation.state_dict()["state"]["statistics"]["subspace"]["adapter"]
        first = classifier.register_forward_pre_hook(lambda _, given: before.append(given[0]), prepend=True)
        last = classifier.register_forward_pre_hook(lambda _, given: after.append(given[0]))
        logits_of(model, fog[1])
        first.remove(), last.remove()
    f, basis, scale = before[0].movedim(1, -1), adapter["basis"], adapter["scale"]
    assert scale.dim() == 1 and (after[0] - before[0]).abs().max() > 1e-3
    assert_close(after[0].movedim(1, -1), f + (f @ basis * scale) @ basis.T, atol=1e-5, rtol=1e-5)
    assert not classifier._forward_pre_hooks and not classifier._forward_hooks


def test_the_basis_is_the_eigenvectors_of_the_agop_of_confident_pixels(inputs):
    method = gold(refresh_every=3)
    weight = method.network.classifier.module.weight.flatten(1)
    agop = weight.T @ weight
    for images in inputs[:3]:
        top, classes = sampled(method.step(images)).softmax(1).max(1)
        gradients = weight[classes[top >= 0.8]]
        agop = 0.98 * agop + 0.02 * gradients.T @ gradients / len(gradients)
    signals, basis = method.signals(), method.adapter.basis
    assert_close(agop @ basis, basis * torch.tensor(signals["spectrum"]), atol=1e-4, rtol=1e-3)
    assert signals["drift"] > 0


#: For each setting, another value.
OTHER_VALUES = {
    **{"rank": 3, "confidence": 0.99, "agop_rate": 0.5, "refresh_every": 3, "basis": "random", "adapter_rate": 1},
    **{"stream_share": 0.9, "prior_images": 2, "first_momentum": 0.9, "last_momentum": 0.9, "deep_share": 0.9},
    **{"gate_start": 0.6, "gate_full": 9, "restart_shift": 0, "first_tolerance": 0, "last_tolerance": 0, "depth": 0.3},
}


@pytest.mark.slow
def test_every_setting_changes_the_prediction(inputs):
    def last_logits(**settings):
        method = gold(**{"refresh_every": 2, "gate_full": 3} | settings)
        return [method.step(each[..., ::2, ::2] * light) for each, light in zip(inputs, (1, 1, 1, 3, 3), strict=False)][
            -1
        ]

    usual = last_logits()
    assert OTHER_VALUES.keys() == {each.name for each in dataclasses.fields(FrameSettings)}
    assert [name for name, value in OTHER_VALUES.items() if torch.equal(last_logits(**{name: value}), usual)] == []


def test_a_state_that_is_not_finite_is_undone_within_the_frame(inputs):
    method = gold()
    method.step(inputs[0])
    method.adapter.scale.data.fill_(torch.nan)
    assert method.step(inputs[2]).isfinite().all() and "not finite" in method.events[0]
    assert_close(method.step(inputs[0]), gold().step(inputs[0]))
