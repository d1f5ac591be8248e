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
from gold_seg.gated.closed_form import ClosedFormStep, adapted
from gold_seg.gated.correction import ROBUST, uncalibrated
from gold_seg.gated.frame import Frame, FrameSettings
from gold_seg.gated.probe import sensitivity
from gold_seg.gated.tracking import TrackedPass, Tracker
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


def played(model, frames, **options):
    with gold_seg.adapt(model, mean=[0], std=[1], **options) as adaptation:
        return [(model(frame[None]), adaptation.signals) for frame in frames]


@settings(max_examples=10, deadline=None)
@given(st.integers(0, 1000))
def test_the_adapters_step_is_autograds(seed):
    torch.manual_seed(seed)
    layer, features = nn.Conv2d(64, 5, 1), 4 * torch.randn(1, 64, 8, 8)
    basis, scale, gate = (
        torch.linalg.qr(torch.randn(64, 4)).Q,
        (0.1 * torch.randn(4)).requires_grad_(),
        torch.tensor(1.0),
    )
    pixels = features[0].flatten(1).T
    logits = (pixels + (pixels @ basis * scale) @ basis.T) @ layer.weight.flatten(1).T + layer.bias
    maps = layer(adapted(features, basis, scale, gate)).detach()
    assert_close(maps[0].flatten(1).T, logits, atol=1e-4, rtol=1e-4)
    step = ClosedFormStep(pixel_classifier(layer), 3.0)
    stepped, frequencies = step(features, maps, basis, scale.detach(), torch.zeros(5), gate)

    wanted = logits.detach().softmax(1) ** 2 / (frequencies + 1e-3).sqrt()
    loss = nn.functional.cross_entropy(logits, wanted / wanted.sum(1, True), reduction="sum")
    effects = (layer.weight - layer.weight.mean(0)).flatten(1) @ basis
    length = (effects * (pixels @ basis)[:, None]).square().sum() + 64
    assert_close(stepped, 0.9 * scale - 3 * torch.autograd.grad(loss, scale)[0] / length, atol=1e-5, rtol=1e-3)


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
    assert (sensitivity(network, first, images) > ROBUST) == (layers > 1)
    assert sensitivity(network, first, images) == sensitivity(network, first, images / 4)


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


def gates(frames, **options):
    network = as_network(trained_on(noise(4)))
    surveyed = Frame(network, FrameSettings(depth=2))
    surveyed.survey(frames[:1])
    frame = Frame(network, FrameSettings(**options), dataclasses.replace(surveyed.tracker.correction, has_lesson=True))
    state, found = frame.initial_state(), []
    for image in frames.split(1):
        _, state, *_, gate = frame(image, state, YES, network)
        found.append(gate.item())
    return found


def test_a_lesson_stays_on_through_a_flicker_and_ends_with_it():
    frames = noise(24) * torch.tensor([1] * 8 + [0.2, 1] * 4 + [1] * 8).view(-1, 1, 1, 1)
    found = gates(frames, first_momentum=1)
    assert found == [0] * 8 + [1] * 9 + [0] * 7


def test_a_correction_that_validation_dropped_does_nothing_on_video():
    network, image = as_network(trained_on(noise(4))), noise(1) / 5
    surveyed = Frame(network, FrameSettings(depth=2))
    surveyed.survey(image)
    dropped = dataclasses.replace(surveyed.tracker.correction, share=0 * surveyed.tracker.correction.share)
    frame = Frame(network, FrameSettings(adapter_rate=0), dropped)
    state = frame.initial_state()
    for _ in range(4):
        output, state, *_, gate = frame(image, state, YES, network)
    assert gate == 1 and torch.equal(output.logits, network(image).logits)
