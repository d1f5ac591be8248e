"""The parts of a frame, each against something that doesn't share its code."""

import dataclasses

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import gold_seg
from gold_seg.core.classifier import pixel_classifier
from gold_seg.core.statistics.layers import NormLayer, survey
from gold_seg.gated.closed_form import SelfTraining
from gold_seg.gated.correction import ROBUST, uncalibrated
from gold_seg.gated.frame import Frame, FrameSettings
from gold_seg.gated.probe import frailty
from gold_seg.gated.stillness import Stillness, masked_moments
from gold_seg.gated.tracking import TrackedPass, Tracker
from gold_seg.gold.subspace import full_subspace
from gold_seg.models.segmentation.networks import as_network

YES = torch.tensor(True)


def plain():
    torch.manual_seed(0)
    layers = [nn.Conv2d(3, 4, 1), nn.BatchNorm2d(4), nn.Conv2d(4, 4, 1), nn.BatchNorm2d(4), nn.Conv2d(4, 3, 1)]
    return nn.Sequential(*layers).eval()


def trained_on(frames):
    model = plain().train()
    model[1].momentum = model[3].momentum = 1.0
    model(frames)
    return model.eval()


def noise(count, seed=0):
    return torch.rand(count, 3, 64, 96, generator=torch.Generator().manual_seed(seed))


def bordered(frames):
    frames = frames.clone()
    frames[..., :32] = 0
    return frames


def played(model, frames, **options):
    with gold_seg.adapt(model, mean=[0], std=[1], **options) as adaptation:
        return [(model(frame[None]), adaptation.signals) for frame in frames]


@settings(max_examples=10, deadline=None)
@given(st.integers(0, 1000))
def test_the_adapters_step_is_autograds(seed):
    torch.manual_seed(seed)
    layer, features = nn.Conv2d(64, 5, 1, bias=False), 4 * torch.randn(1, 64, 8, 8)
    classifier = pixel_classifier(layer)
    part = SelfTraining(classifier, full_subspace(classifier, FrameSettings()).adapter.basis, 3.0)
    logits = layer(features).detach()
    state = part.step(torch.zeros(part.size), logits, torch.tensor(1.0))

    centred, mixing = logits[0].flatten(1).T - logits[0].mean(0).reshape(-1, 1), torch.zeros(5, 5, requires_grad=True)
    wanted = centred.softmax(1) ** 2 / (state[-5:] + 1e-3).sqrt()
    loss = nn.functional.cross_entropy(centred + centred @ mixing.T, wanted / wanted.sum(1, True), reduction="sum")
    expected = -3 * centred @ torch.autograd.grad(loss, mixing)[0].T / (centred.square().sum() + 64)
    found = (classifier(features, part.as_is(state)) - logits)[0].flatten(1).T
    assert (found - found.mean(1, True) - expected).norm() < 0.01 * expected.norm()


def test_with_the_gate_shut_again_the_adapter_changes_no_bit():
    model, clean = trained_on(noise(4)), noise(1, 2)
    (*_, (_, dark), (last, signals)) = played(model, torch.cat([noise(4, 1) / 5, clean]))
    assert dark["adapter_norm"] > 0 == signals["adapter_norm"] == signals["gate"] and torch.equal(last, model(clean))


class Bypassed(nn.Module):
    """The image also reaches the deep layer directly, as in ESPNet."""

    def __init__(self, weight):
        super().__init__()
        self.layers, self.weight = plain(), weight

    def forward(self, images):
        return self.layers[3:](self.layers[:3](images) + self.weight * images.mean(1, keepdim=True))


@pytest.mark.parametrize(("weight", "layers"), [(0, 1), (3, 2)])
def test_the_probe_corrects_deep_layers_only_where_the_first_leaves_a_shift(weight, layers):
    network, images = as_network(Bypassed(weight).eval()), noise(1)
    frame = Frame(network, FrameSettings())
    frame.survey(images)
    first = survey(network.model, lambda: network(images))[0]
    assert len(frame.tracker.layers) == layers
    assert (frailty(network, first, images) > ROBUST) == (layers > 1)
    assert frailty(network, first, images) == frailty(network, first, images / 4)


@pytest.mark.parametrize(("mean", "deviation", "share"), [(0.3, 1, 0.35 * 0.5), (3, 1, 1 - 0.6 / 3), (0, 0.25, 0.567)])
def test_a_deep_channel_keeps_its_tolerance_or_takes_its_share(mean, deviation, share):
    options = FrameSettings(gate_start=0, gate_full=0, deep_share=0.35, last_tolerance=0.6)
    layers = [NormLayer("", nn.BatchNorm2d(1), depth=depth) for depth in (0, 1)]
    tracker = Tracker(uncalibrated(layers, options, lambda _: 0.5), options)
    values, state = mean + deviation * torch.tensor([-1.0, 1.0]).repeat(32).view(1, 1, 8, 8), tracker.initial_state()
    for _ in range(2):
        frame = TrackedPass(tracker, state, YES)
        used = [frame.choose(index, values).moments for index in (0, 1)][1]
        state = frame.next_state()
    assert [used[0].item(), used[1].sqrt().item()] == pytest.approx([share * mean, deviation**share], rel=0.05)


@pytest.mark.parametrize("cameras", [1, 2])
def test_masked_moments_are_those_of_the_rest(cameras):
    maps, moving = noise(4)[..., :32, :48], torch.ones(cameras, 1, 64, 96)
    moving[0, :, :, :32] = 0
    mean, variance = masked_moments(maps, moving)
    assert_close((variance[0], mean[0]), torch.var_mean(maps[::cameras, ..., 16:], (0, 2, 3), correction=0))


@pytest.mark.parametrize(("frames", "share"), [(bordered(noise(4)), 34 / 96), (noise(1).repeat(4, 1, 1, 1), 0)])
def test_a_border_is_still_and_the_view_of_a_car_that_stands_is_not(frames, share):
    stillness = Stillness(0.05)
    state = torch.zeros(stillness.size)
    for frame in frames:
        state = stillness.step(state, frame[None])
    assert stillness.still(state).mean().item() == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("in_training", [False, True])
def test_a_border_does_not_open_the_gate_whether_the_model_knows_it_or_not(in_training):
    model, frames = trained_on(bordered(noise(4)) if in_training else noise(4)), bordered(noise(12, 1))
    signals = played(model, frames)[-1][1]
    assert signals["still"] > 0.3 and signals["gate"] == 0
    assert (played(model, frames, still_below=0)[-1][1]["gate"] == 0) == in_training


def gates(frames, **options):
    network = as_network(trained_on(noise(4)))
    surveyed = Frame(network, FrameSettings(depth=2))
    surveyed.survey(frames[:1])
    frame = Frame(network, FrameSettings(**options), dataclasses.replace(surveyed.tracker.correction, taught=True))
    state, found = frame.initial_state(), []
    for image in frames.split(1):
        _, state, _, gate = frame(image, state, YES, network)
        found.append(gate.item())
    return found


def test_a_lesson_stays_on_through_a_flicker_and_ends_with_it():
    frames = noise(24) * torch.tensor([1] * 8 + [0.2, 1] * 4 + [1] * 8).view(-1, 1, 1, 1)
    found = gates(frames, first_momentum=1)
    assert found == [0] * 8 + [1] * 9 + [0] * 7 and gates(frames, first_momentum=1, lesson_hold=0)[8:12] == [1, 0, 1, 0]


@pytest.mark.parametrize("floor", [0, 0.75])
def test_a_correction_that_validation_dropped_does_nothing_on_video(floor):
    network, image = as_network(trained_on(noise(4))), noise(1) / 5
    surveyed = Frame(network, FrameSettings(depth=2))
    surveyed.survey(image)
    dropped = dataclasses.replace(surveyed.tracker.correction, share=0 * surveyed.tracker.correction.share)
    frame = Frame(network, FrameSettings(steady_floor=floor), dropped)
    state = frame.initial_state()
    for _ in range(4):
        output, state, _, gate = frame(image, state, YES, network)
    assert gate == 1 and torch.equal(output.logits, network(image).logits)
