import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from timm.layers import BatchNormAct2d, LayerNorm2d
from torch import nn
from torch.testing import assert_close

from gold_seg.core.statistics.correction import plain_correction, uncalibrated
from gold_seg.core.statistics.layers import Layer, lending, survey
from gold_seg.core.statistics.settings import StreamSettings
from gold_seg.core.statistics.tracking import LARGEST_VARIANCE_SHARE, SCALARS, Frame, Tracker

OPEN = {"gate_start": 0, "gate_full": 0, "restart_shift": None}


class Stream:
    def __init__(self, model, correction=None, **settings):
        self.model, settings = model.eval(), StreamSettings(**settings)
        self.tracker = Tracker(correction or uncalibrated([Layer("", model)], settings), settings)
        self.state = self.tracker.initial_state()

    @torch.no_grad()
    def __call__(self, images, usable=True):
        frame = Frame(self.tracker, self.state, torch.tensor(usable), len(images))
        with lending(self.tracker.correction.layers, frame.lend):
            output = self.model(images)
        self.state = frame.next_state()
        self.shift, self.gate = self.state[-2:].tolist()
        return output


def noise(seed, channels=8):
    return torch.randn(1, channels, 32, 32, generator=torch.Generator().manual_seed(seed))


@given(st.integers(0, 1000), st.integers(1, 4))
def test_running_statistics_are_those_of_all_images_seen(seed, batch):
    torch.manual_seed(seed)
    images = torch.randn(12, 3, 6, 6) + 3 * torch.randn(12, 3, 1, 1)
    stream = Stream(nn.BatchNorm2d(3), first_momentum=1e-3, last_momentum=1e-3, **OPEN)
    for part in images.split(batch):
        stream(part)
    variance, mean = torch.var_mean(images, (0, 2, 3), correction=0)
    assert_close(stream.state[:6], torch.cat([mean, variance]), atol=1e-4, rtol=1e-4)


@given(st.integers(0, 1000), st.floats(0, LARGEST_VARIANCE_SHARE))
def test_a_share_blends_the_frames_statistics_with_the_sources(seed, share):
    layer, images = nn.BatchNorm2d(8), 3 * noise(seed) + 2
    variance, mean = torch.var_mean(images, (0, 2, 3), correction=0)
    wanted = nn.functional.batch_norm(images, share * mean, 1 + share * (variance - 1))
    assert_close(Stream(layer, stream_share=share, **OPEN)(images), wanted, atol=1e-3, rtol=1e-3)
    assert not layer.running_mean.any() and "forward" not in vars(layer)


def test_a_shut_gate_gives_the_source_to_the_bit_and_a_jump_restarts():
    layer = nn.BatchNorm2d(8)
    stream, gates = Stream(layer), []
    for seed, offset in enumerate((0, 0, 0, 5, 5, 5, 0)):
        same = torch.equal(stream(noise(seed) + offset), layer(noise(seed) + offset))
        gates.append((stream.gate, same))
    assert gates == [(0, True)] * 3 + [(1, False)] * 3 + [(0, True)]


@pytest.mark.parametrize(("scatter", "deep_share"), [(0.0, 0.75 * 0.65), (1.0, 0.0)])
def test_deep_layers_follow_a_steady_stream_alone(scatter, deep_share):
    early, deep = nn.BatchNorm2d(8), nn.BatchNorm2d(8)
    correction = uncalibrated([Layer("0", early), Layer("1", deep, depth=1.0)], StreamSettings())
    stream, inputs = Stream(nn.Sequential(early, deep), correction, **OPEN), []
    early.register_forward_hook(lambda _, __, output: inputs.append(output))
    outputs = [stream(noise(seed) + 4 + scatter * (-1) ** seed) for seed in range(20)]
    # One frame says nothing of the next.
    assert_close(outputs[0], inputs[0], atol=1e-4, rtol=1e-4)
    assert 1 - outputs[-1].mean() / inputs[-1].mean() == pytest.approx(deep_share, abs=0.15 * deep_share + 1e-4)


def test_where_every_frame_jumps_none_restarts():
    stream = Stream(nn.BatchNorm2d(8))
    for seed in range(9):
        stream(noise(seed) + (2 if seed % 2 else 1))
    assert stream.state[-SCALARS] == 9


@pytest.mark.parametrize("scale", [1e-5, 1, 1e3])
def test_dead_channels_and_eps_leave_the_shift_alone(scale):
    layer = nn.BatchNorm2d(8, eps=1e-3)
    live = torch.tensor([1.0, 1, 1, 0, 0, 0, 0, 0])
    layer.running_var = live * max(scale, 1e-3) ** 2
    images = live[:, None, None] * max(scale, 1e-3) * (noise(0) / 2 + 1)
    stream = Stream(layer)
    assert stream(images).isfinite().all()
    assert stream.shift == pytest.approx(1 + torch.tensor(2.0).log().item(), abs=0.05)


def test_a_loss_of_contrast_is_undone_where_eps_dwarfs_the_variance():
    layer = nn.BatchNorm2d(8, eps=1e-3).eval()
    layer.running_var.fill_(1e-6)
    restored = Stream(layer, stream_share=0.97, **OPEN)(0.5e-3 * noise(0))
    assert restored.std() == pytest.approx(layer(1e-3 * noise(0)).std().item(), rel=0.06)


@pytest.mark.parametrize(("value", "usable"), [(0.0, False), (torch.nan, False), (1e30, True)])
def test_a_frame_that_is_unusable_or_overflows_leaves_the_state(value, usable):
    stream = Stream(nn.BatchNorm2d(8))
    stream(noise(0) + 3)
    before = stream.state
    stream(noise(1) * value, usable)
    assert torch.equal(stream.state, before)


@pytest.mark.parametrize("layer", [nn.GroupNorm(2, 8), nn.LayerNorm(8), LayerNorm2d(8), BatchNormAct2d(8)])
def test_other_layers_get_their_source_statistics_back(layer):
    def arranged(images):
        return images.movedim(1, -1) if type(layer) is nn.LayerNorm else images

    clean, cast = arranged(noise(0)), arranged(noise(0) + torch.linspace(-1, 1, 8)[:, None, None])
    (found,) = survey(layer.eval(), lambda: layer(clean))
    source = torch.stack(found.moments(clean if found.is_batch_norm else layer(clean)))
    if found.is_batch_norm:
        layer.running_mean, layer.running_var = source.clone()
    corrected = Stream(layer, plain_correction([found], source, [1.0]), **OPEN)(cast)
    assert (corrected - layer(clean)).std() < 0.5 * (layer(cast) - layer(clean)).std()


def test_the_survey_goes_by_the_calls_and_leaves_out_what_has_no_statistics():
    model = nn.ModuleDict({name: nn.BatchNorm2d(8) for name in ("late", "unused", "twice", "pooled", "early")}).eval()

    def run():
        model.pooled(model.late(model.twice(model.twice(model.early(noise(0))))).mean((2, 3), keepdim=True))

    assert [(layer.name, layer.depth) for layer in survey(model, run)] == [("early", 0), ("late", 0.75)]


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_a_large_map_is_sampled_away_from_its_border(layout):
    maps = torch.randn(2, 4, 130, 300).contiguous(memory_format=layout)[..., 7:]
    wanted = torch.var_mean(maps[..., 2::4, 2::4], (0, 2, 3), correction=0)[::-1]
    assert_close(Layer("", nn.BatchNorm2d(4)).moments(maps), wanted)
