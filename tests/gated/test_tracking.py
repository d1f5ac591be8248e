import pytest
import torch
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from timm.layers import BatchNormAct2d, LayerNorm2d
from torch import nn
from torch.testing import assert_close

from gold_seg.core.statistics.layers import NormLayer, survey
from gold_seg.core.statistics.replacement import replaced_statistics
from gold_seg.gated.correction import Correction, plain_correction, uncalibrated
from gold_seg.gated.settings import TrackerSettings
from gold_seg.gated.tracking import LARGEST_VARIANCE_WEIGHT, TrackedPass, Tracker, unflattened

OPEN = {"gate_start": 0, "gate_full": 0, "restart_shift": None}


class Stream:
    def __init__(self, model, correction=None, **settings):
        self.model, settings = model.eval(), TrackerSettings(**settings)
        self.tracker = Tracker(correction or uncalibrated([NormLayer("", model)], settings, lambda _: 0), settings)
        self.state = self.tracker.initial_state()

    @torch.no_grad()
    def __call__(self, images, usable=True):
        frame = TrackedPass(self.tracker, self.state, torch.tensor(usable), len(images))
        with replaced_statistics(self.tracker.correction.layers, frame.choose):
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


@given(st.integers(0, 1000), st.floats(0, LARGEST_VARIANCE_WEIGHT))
def test_a_share_blends_the_frames_statistics_with_the_sources(seed, share):
    layer, images = nn.BatchNorm2d(8), 3 * noise(seed) + 2
    variance, mean = torch.var_mean(images, (0, 2, 3), correction=0)
    wanted = nn.functional.batch_norm(images, share * mean, 1 + share * (variance - 1))
    assert_close(Stream(layer, stream_share=share, **OPEN)(images), wanted, atol=1e-3, rtol=1e-3)
    assert not layer.running_mean.any() and "forward" not in vars(layer)


class PlainTracker:
    """The equations of tracking.py's docstring, layer by layer, in float64 and with branches."""

    def __init__(self, correction, settings):
        self.correction, self.settings = correction, settings
        self.running = [torch.zeros(2, width).double() for width in correction.widths]
        self.images = self.jump = 0.0

    def phi(self, moments):
        variance = self.correction.source[1, : moments.shape[1]]
        return torch.stack([moments[0] / variance.sqrt(), (moments[1] / variance + 1e-3).log() / 2])

    def pooled(self, index, x, n):
        s, r, depth = self.settings, self.running[index], self.correction.layers[index].depth
        w = max(1 - (1 - s.first_momentum ** (1 - depth) * s.last_momentum**depth) ** n, n / self.images)
        blended = (1 - w) * r + w * x
        mean_square = (1 - w) * (r[1] + r[0] ** 2) + w * (x[1] + x[0] ** 2)
        return blended, torch.stack([blended[0], mean_square - blended[0] ** 2])

    def __call__(self, measured, n):
        """The statistics that each layer is to use, and the flat state."""
        s, c = self.settings, self.correction
        j = (self.phi(measured[0]) - self.phi(self.running[0])).abs().sum(0).mean().item()
        self.jump += (j - self.jump) * n / min(max(self.images, n), 10 * n)
        self.images = n + (0 if s.restart_shift is not None and j - self.jump > s.restart_shift else self.images)
        blended, self.running = zip(*(self.pooled(index, x, n) for index, x in enumerate(measured)), strict=True)
        change = self.phi(self.running[0]) - c.centre
        shift = (c.weights * change.abs()).sum().item()
        gate = min(1, max(0, (shift - s.gate_start) / (s.gate_full - s.gate_start)))
        g = gate * self.images / (self.images + s.prior_images)
        a, b = g * c.share
        offset = g * (c.offset + (change.clamp(-3, 3).flatten().float() @ c.basis @ c.response).view(2, -1))
        (mean, variance), (mean0, variance0) = torch.cat(blended, 1), c.source
        used_mean = mean0 + a * (mean - mean0) + offset[0] * variance0.sqrt()
        used_variance = (variance0 + c.eps) * (2 * offset[1]).exp() * (1 + b * (variance / variance0 - 1)) - c.eps
        scalars = torch.tensor([self.images, self.jump, shift, gate])
        return torch.stack([used_mean, used_variance]), torch.cat([torch.cat(self.running, 1).flatten(), scalars])


@hypothesis_settings(max_examples=25, deadline=None)
@given(
    seed=st.integers(0, 1000),
    batch=st.integers(1, 3),
    prior_images=st.sampled_from([0.0, 4.0]),
    restart_shift=st.sampled_from([None, 0.6]),
)
def test_the_fused_form_is_the_plain_equations(seed, batch, **chosen):
    torch.manual_seed(seed)
    layers = [NormLayer("", nn.BatchNorm2d(width, eps=0.01), depth=index / 2) for index, width in enumerate((3, 4, 2))]
    learnt = 0.9 * torch.rand(2, 9), torch.randn(2, 9) / 5, torch.randn(2, 3) / 5, torch.rand(2, 3) / 3
    correction = Correction(layers, torch.rand(2, 9) + 0.5, *learnt, torch.randn(6, 2) / 5, torch.randn(2, 18) / 5)
    settings = TrackerSettings(gate_start=0.3, gate_full=1.5, **chosen)
    tracker, plain = Tracker(correction, settings), PlainTracker(correction, settings)
    state = tracker.initial_state()
    for offset in (0.5, 0.5, 0.6, 0.7, 3, 3, 0):
        frame = TrackedPass(tracker, state, torch.tensor(True), batch)
        inputs = [torch.randn(batch, layer.width, 8, 8) + offset for layer in layers]
        used = torch.cat([torch.stack(frame.choose(*each).moments) for each in enumerate(inputs)], 1)
        state = frame.next_state()
        measured = [torch.stack(torch.var_mean(each.double(), (0, 2, 3), correction=0)[::-1]) for each in inputs]
        assert_close((used, state), plain(measured, batch), atol=1e-4, rtol=1e-4, check_dtype=False)


def test_a_shut_gate_gives_the_source_to_the_bit_and_a_jump_restarts():
    layer = nn.BatchNorm2d(8)
    stream, gates = Stream(layer), []
    for seed, offset in enumerate((0, 0, 0, 5, 5, 5, 0)):
        same = torch.equal(stream(noise(seed) + offset), layer(noise(seed) + offset))
        gates.append((stream.gate, same))
    assert gates == [(0, True)] * 3 + [(1, False)] * 3 + [(0, True)]


def test_where_every_frame_jumps_none_restarts():
    stream = Stream(nn.BatchNorm2d(8))
    for seed in range(9):
        stream(noise(seed) + (2 if seed % 2 else 1))
    assert unflattened(stream.state).scalars.images == 9


@pytest.mark.parametrize("scale", [1e-5, 1, 1e3])
def test_dead_channels_and_eps_leave_the_shift_alone(scale):
    layer = nn.BatchNorm2d(8, eps=1e-3)
    active = torch.tensor([1.0, 1, 1, 0, 0, 0, 0, 0])
    layer.running_var = active * max(scale, 1e-3) ** 2
    images = active[:, None, None] * max(scale, 1e-3) * (noise(0) / 2 + 1)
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

    found = [(layer.key, layer.depth) for layer in survey(model, run)]
    assert found == [("early", 0), ("twice", 0.25), ("twice#1", 0.5), ("late", 0.75)]


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_a_large_map_is_sampled_away_from_its_border(layout):
    maps = torch.randn(2, 4, 130, 300).contiguous(memory_format=layout)[..., 7:]
    wanted = torch.var_mean(maps[..., 2::4, 2::4], (0, 2, 3), correction=0)[::-1]
    assert_close(NormLayer("", nn.BatchNorm2d(4)).moments(maps), wanted)


def test_sampling_sees_every_tap_of_a_transposed_convolution():
    torch.manual_seed(0)
    maps = nn.ConvTranspose2d(1, 4, 2, 2)(torch.ones(1, 1, 64, 64)).detach()
    wanted = torch.var_mean(maps, (0, 2, 3), correction=0)[::-1]
    assert_close(NormLayer("", nn.BatchNorm2d(4), depth=0.5).moments(maps), wanted, atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize("windows", [1, 2])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_each_row_of_a_state_is_a_stream_of_its_own(layout, windows):
    torch.manual_seed(0)
    model = nn.Sequential(nn.BatchNorm2d(4), BatchNormAct2d(4), nn.GroupNorm(2, 4), nn.LayerNorm(70)).eval()
    layers = survey(model, lambda: model(torch.rand(1, 4, 100, 70)))
    learnt = 0.9 * torch.rand(2, 82), torch.randn(2, 82) / 5, torch.zeros(2, 4), torch.rand(2, 4) / 3
    correction = Correction(layers, torch.rand(2, 82) + 0.5, *learnt, torch.randn(8, 2) / 5, torch.randn(2, 164) / 5)
    tracker = Tracker(correction, TrackerSettings(gate_start=0.3, gate_full=3))

    @torch.no_grad()
    def play(images, state, usable):
        frame = TrackedPass(tracker, state, usable, windows=windows)
        with replaced_statistics(layers, frame.choose):
            return model(images), frame.next_state()

    states = tracker.initial_state(3)
    for step in range(4):
        offsets = torch.tensor([0, 1 + step, 3 if step < 3 else torch.nan]).repeat(windows).view(-1, 1, 1, 1)
        images = (torch.randn(3 * windows, 4, 100, 70) + offsets).contiguous(memory_format=layout)
        usable = torch.tensor([True, step != 1, True])
        alone = [play(images[row::3], states[row], usable[row]) for row in range(3)]
        outputs, states = play(images, states, usable)
        for row, own in enumerate(alone):
            assert_close((outputs[row::3], states[row]), own, atol=1e-4, rtol=1e-4, equal_nan=True)
    assert states.isfinite().all() and len(set(states[:, -1].tolist())) > 1


@pytest.mark.parametrize("width", [8, 12])
@pytest.mark.parametrize("says", [True, False])
@pytest.mark.parametrize(("data_format", "axis"), [("channels_last", -1), ("channels_first", 1)])
def test_a_layer_norms_channels_are_found_where_a_side_is_as_long(data_format, axis, says, width):
    class Either(nn.LayerNorm):
        def forward(self, maps):
            return super().forward(maps.movedim(axis, -1)).movedim(-1, axis)

    layer = Either(8)
    if says:
        layer.data_format = data_format
    assert survey(layer, lambda: layer(torch.randn(1, 8, width, 8).movedim(-1, axis)))[0].axis == axis
