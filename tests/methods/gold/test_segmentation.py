import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import gold_seg
from gold_seg.core.statistics.batches import StreamStatistics
from gold_seg.core.statistics.settings import StreamSettings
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


def gold(**settings):
    return build_method("gold", Segmentor(street_model()), **settings)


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


def test_running_statistics_are_those_of_all_images_seen():
    torch.manual_seed(0)
    layer, images = nn.BatchNorm2d(3).eval(), torch.randn(12, 3, 4, 4) + 3 * torch.randn(12, 3, 1, 1)
    settings = StreamSettings(
        stream_share=1, first_momentum=1e-3, last_momentum=1e-3, gate_start=0, gate_full=0, restart_shift=None
    )
    statistics = StreamStatistics(layer, settings)
    for image in images.split(1):
        statistics.expect_batch()
        last = layer(image)
    assert_close(last, nn.BatchNorm2d(3)(images)[-1:])
    assert not layer.running_mean.any()


def test_the_gate_stays_shut_on_source_like_input_and_restarts_on_a_jump():
    torch.manual_seed(0)
    layer = nn.BatchNorm2d(8).eval()
    statistics, gates = StreamStatistics(layer, StreamSettings()), []
    for offset in (0, 0, 5, 5, 0):
        statistics.expect_batch()
        layer(torch.randn(1, 8, 32, 32) + offset)
        gates.append(statistics.gate)
    assert gates == [0, 0, 1, 1, 0]


def test_the_budget_sets_how_often_the_network_steps(inputs):
    counts = [sum(updates(gold(budget=budget), inputs)) for budget in (1.15, 1.3, 1.5, 2.4)]
    assert counts[0] == 0 < counts[1] < counts[2] < counts[3] == len(inputs)


def test_a_larger_budget_takes_smaller_steps_and_so_drifts_no_faster(inputs):
    def first_step(budget):
        method = gold(budget=budget, pull_back=0)
        method.step(inputs[0])
        return sum((weight - method.originals[name]).abs().sum().item() for name, weight in method.trained.items())

    usual = first_step(1.5)
    assert usual > 0 and first_step(1.3) == usual
    # The default steps on 0.35 / 1.2 of the frames, and these two on all.
    assert first_step(2.4) == first_step(9) == pytest.approx(usual * 0.35 / 1.2, rel=1e-3)


def test_the_lowest_budget_takes_no_gradient(inputs, monkeypatch):
    monkeypatch.delattr(torch.Tensor, "backward")
    method = gold(budget=1.15)
    source = method.network.run
    adapted = [method.step(each) for each in inputs[:2]][-1]
    method.remove()
    assert not method.trained and not torch.allclose(adapted, source(inputs[1]), atol=0.1)


def test_between_steps_only_the_subspace_learns(inputs):
    method = gold()
    method.step(inputs[0])
    weights, scale = copy.deepcopy(method.trained), method.adapter.scale.clone()
    method.step(inputs[1])
    assert not method.updated and same_weights(weights, method.trained)
    assert not torch.equal(scale, method.adapter.scale)


def test_a_large_frame_steps_on_a_strip(inputs):
    method, seen = gold(step_pixels=10_000), []
    method.network.model.backbone.register_forward_pre_hook(
        lambda _, x: seen.append((x[0].shape[2:], torch.is_grad_enabled()))
    )
    assert any(updates(method, inputs[:3]))
    assert set(seen) == {((128, 256), False), ((128, 128), True)}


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
    method = gold()
    next(iter(method.trained.values())).register_hook(lambda gradient: gradient * torch.inf)
    method.step(inputs[0])
    assert "gradient" in method.events[0] and same_weights(method.trained, method.originals)


def test_a_collapse_is_noticed_undone_and_reported(fog):
    model = street_model()
    adaptation = gold_seg.adapt(model, pull_back=0.0)
    # Push the last features far toward the class sky.
    model.decode_head.fusion_conv.bn.bias.data += 100 * model.decode_head.conv_seg.weight[10].flatten().relu()
    events = [(logits_of(model, frame), adaptation.events)[1] for frame in fog[:4]]
    assert "collapsed toward class 10" in events[0][0] and not any(events[1:])
    assert (logits_of(model, fog[4]).argmax(0) == 10).float().mean() < 0.6


def test_a_scene_of_one_class_is_no_collapse(fog):
    model = street_model()
    model.decode_head.conv_seg.bias.data[10] += 100
    adaptation = gold_seg.adapt(model)
    assert not any((logits_of(model, frame), adaptation.events)[1] for frame in fog[:3])


def test_clear_weather_undoes_what_fog_taught(fog):
    model, clear = street_model(), [each.image for each in BuiltInDrive("clear", 10).read()]
    gold_seg.adapt(model)
    for frame in fog + clear:
        adapted = logits_of(model, frame)
    assert (adapted.argmax(0) == logits_of(street_model(), clear[-1]).argmax(0)).float().mean() > 0.99
