from functools import partial

import numpy as np
import pytest
import torch
from mmengine import ConfigDict
from PIL import Image
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import gold_seg
from gold_seg.core.learning.losses import entropy
from gold_seg.gated.backward import PREDICTION_COST, STEP_COST
from gold_seg.methods.registry import build_method
from gold_seg.models.segmentation.mmseg_segmentor import Segmentor
from gold_seg.streams.builtin.drive import BuiltInDrive
from tests.methods.helpers import batch, feed, start
from tests.mmseg_models import foggy_samples, logits_of, same_weights, street_model


@pytest.fixture(scope="module")
def fog():
    return [image for image, _ in foggy_samples(14)]


@pytest.fixture(scope="module")
def inputs(fog):
    network = Segmentor(street_model())
    return [network.from_pixels(torch.from_numpy(frame).permute(2, 0, 1)[None] / 255) for frame in fog]


def gold(budget=1.35, least_motion=0, **settings):
    return build_method("gold", Segmentor(street_model()), budget=budget, least_motion=least_motion, **settings)


def updates(method, inputs):
    return [(method.step(each), method.updated)[1] for each in inputs]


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


def widths_stepped_on(method, inputs):
    widths = []
    method.network.model.backbone.register_forward_pre_hook(
        lambda _, x: widths.append(x[0].shape[3]) if torch.is_grad_enabled() else None
    )
    updates(method, inputs)
    return widths


@pytest.mark.parametrize("budget", [1.2, 1.35, 1.7, 2.5, 3.4])
@pytest.mark.slow
def test_the_steps_spend_the_budget_on_crops_of_one_width(inputs, budget):
    widths = widths_stepped_on(gold(budget=budget, still_below=0), inputs)
    steady = len(inputs) - 1  # the first frame never is
    affordable = (budget - PREDICTION_COST) * steady / (STEP_COST * widths[0] / 256)
    assert len(set(widths)) == 1 and len(widths) == min(steady, int(affordable))


def test_unrelated_scenes_take_no_step_on_the_network(inputs):
    method = gold(budget=3.4)
    assert not any(updates(method, [each + index % 2 for index, each in enumerate(inputs)]))
    assert method.statistics.gate == 1 and method.adapter.scale.any()


def test_step_pixels_bounds_the_crop_whatever_the_budget(inputs):
    assert set(widths_stepped_on(gold(budget=9, step_pixels=12_000), inputs[:2])) == {96}


@pytest.mark.parametrize("least", [100, 256, 999])
def test_a_step_that_the_model_refuses_never_loses_the_prediction(inputs, least):
    def refuse(_, arguments):
        if torch.is_grad_enabled() and arguments[0].shape[3] < least:
            raise RuntimeError("too narrow")

    method, gradient_free = gold(budget=3.4, step_pixels=1), gold(budget=1, adapter_rate=0)
    method.network.model.backbone.register_forward_pre_hook(refuse)
    method.adapter.scale.requires_grad_(False)
    for images in inputs[:2]:
        assert_close(method.step(images), gradient_free.step(images))
    assert method.updated == (least <= 256) and ("too narrow" in "".join(method.events)) == (least > 256)


def test_without_a_rate_for_the_network_only_the_subspace_learns(inputs):
    method = gold(lr=0)
    assert not any(updates(method, inputs[:3])) and same_weights(method.trained, method.originals)
    assert method.adapter.scale.any()


@pytest.mark.slow
def test_a_deferred_update_gives_what_an_immediate_one_does_even_if_it_is_left_out(inputs):
    at_once, deferred, omitted, buffer = gold(), gold(), gold(), inputs[0].clone()
    deferred.deferring = omitted.deferring = True
    for images in inputs[:7]:
        expected, found = at_once.step(images), deferred.step(buffer.copy_(images))
        assert torch.equal(found, expected) and torch.equal(omitted.step(images), expected)
        buffer.zero_(), found.zero_()
        deferred.update()
        deferred.update()
    assert same_weights(deferred.trained, at_once.trained) and not same_weights(deferred.trained, deferred.originals)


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
    assert len(adapted.names) <= 4.5 * len(plain.names)


@pytest.mark.slow
@pytest.mark.usefixtures("whole_graphs")
def test_the_prediction_compiles_into_one_graph(inputs, monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager"))
    eager, compiled = gold(budget=1), gold(budget=1)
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


@pytest.mark.parametrize("budget", [None, 1.15])
def test_the_default_takes_no_backward_pass_and_still_trains_the_adapter(inputs, monkeypatch, budget):
    monkeypatch.delattr(torch.Tensor, "backward")
    method = gold(budget=budget)
    source = method.network.run
    adapted = [method.step(each) for each in inputs[:2]][-1]
    method.remove()
    assert (
        method.adapter.scale.any() and not method.trained and not torch.allclose(adapted, source(inputs[1]), atol=0.1)
    )


@pytest.mark.parametrize(("value", "word"), [(0, "black"), (1, "blinding"), (0.5, "blank"), (torch.nan, "not finite")])
@pytest.mark.parametrize("task", ["segmentation", "classification"])
def test_a_bad_frame_leaves_no_trace(task, value, word):
    method = start("gold", task)
    feed(method, range(3))
    before = learnt(method)
    method.step(method.network.from_pixels(torch.full_like(batch(method.network), value)))
    assert word in method.events[0]
    assert_same(learnt(method), before)


def test_broken_weights_are_undone_within_the_frame(inputs):
    method = gold()
    updates(method, inputs[:2])
    next(iter(method.trained.values())).data.fill_(torch.nan)
    assert method.step(inputs[2]).isfinite().all() and "not finite" in method.events[0]
    assert_close(method.step(inputs[0]), gold().step(inputs[0]))


def test_a_gradient_that_is_not_finite_is_left_out(inputs):
    method = gold(budget=2.5)
    next(iter(method.trained.values())).register_hook(lambda gradient: gradient * torch.inf)
    updates(method, inputs[:2])
    assert "gradient" in method.events[0] and same_weights(method.trained, method.originals)


def test_a_collapse_is_noticed_undone_and_reported(fog):
    model = street_model()
    adaptation = gold_seg.adapt(model, budget=1.35, pull_back=0.0)
    # Push the last features far toward the class sky.
    model.decode_head.fusion_conv.bn.bias.data += 100 * model.decode_head.conv_seg.weight[10].flatten().relu()
    events = [(logits_of(model, frame), adaptation.events)[1] for frame in fog[:4]]
    assert "collapsed toward class 10" in events[0][0] and not any(events[1:])
    assert (logits_of(model, fog[4]).argmax(0) == 10).float().mean() < 0.6


def test_a_scene_of_one_class_is_no_collapse(fog):
    model = street_model()
    model.decode_head.conv_seg.bias.data[10] += 100
    adaptation = gold_seg.adapt(model, budget=1.35)
    assert not any((logits_of(model, frame), adaptation.events)[1] for frame in fog[:3])


@pytest.mark.slow
def test_clear_weather_undoes_what_fog_taught(fog):
    model, clear = street_model(), [each.image for each in BuiltInDrive("clear", 10).read()]
    gold_seg.adapt(model)
    for frame in fog + clear:
        adapted = logits_of(model, frame)
    assert (adapted.argmax(0) == logits_of(street_model(), clear[-1]).argmax(0)).float().mean() > 0.99


def test_a_model_with_no_gate_steps_at_half_the_rate():
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Conv2d(3, 8, 3), torch.nn.GroupNorm(2, 8), torch.nn.Conv2d(8, 4, 1))
    gold_seg.adapt(model, budget=3.4, lr=0.01, pull_back=0)
    model(torch.rand(1, 3, 32, 32))
    # Adam's first step is as long as its rate.
    assert model[1].bias.abs().max().item() == pytest.approx(0.005, rel=1e-2)


def test_a_car_that_stands_takes_no_more_steps(inputs):
    method = gold(budget=3.4, least_motion=0.1)
    updates(method, inputs[:3])
    noises = torch.randn(4, *inputs[2].shape, generator=torch.Generator().manual_seed(0))
    assert sum(updates(method, list(inputs[2] + 0.03 * noises))) <= 1
    before = {name: each.clone() for name, each in method.trained.items()}
    assert not any(updates(method, [inputs[2]] * 2)) and same_weights(method.trained, before)


@pytest.mark.parametrize(("error", "least"), [(torch.OutOfMemoryError("out of memory"), 0), (ValueError("no"), 128)])
def test_only_a_refusal_widens_the_crop_and_the_state_keeps_that(inputs, error, least):
    def fail(_, arguments):
        if torch.is_grad_enabled() and arguments[0].shape[3] < 128:
            raise error

    method, other = gold(budget=3.4, step_pixels=1), gold(budget=3.4, step_pixels=1)
    method.network.model.backbone.register_forward_pre_hook(fail)
    updates(method, inputs[:2])
    other.load_state_dict(method.state_dict())
    assert other.learner.least_width == least and ("memory" in "".join(method.events)) == (not least)


def test_the_loss_sees_every_tap_of_a_transposed_convolution():
    logits = torch.randn(1, 14, 12, 12, requires_grad=True)
    gold().learner._loss(entropy, logits, torch.ones(14)).backward()
    assert all(logits.grad[..., row::2, column::2].any() for row in (0, 1) for column in (0, 1))
