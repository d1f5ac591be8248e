import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from gold_seg.core.pixels import Pixels
from gold_seg.core.state import snapshot
from gold_seg.finetuning import choosing
from gold_seg.finetuning.examples import Example, packed, unpacked
from gold_seg.finetuning.merging import Merge
from gold_seg.finetuning.scoring import HeldOut
from gold_seg.models.segmentation.networks import as_network


def merging(seed, *layers, measured=True):
    """By day the red channel carries the scene, and on the drives the blue one does."""
    torch.manual_seed(seed)
    model = nn.Sequential(*(make() for make in layers)).eval()
    network, old, weights = as_network(model, pixels=Pixels()), copy.deepcopy(model), dict(model.named_parameters())
    start = snapshot(weights)
    for weight in weights.values():
        weight.data += 0.1 * torch.randn_like(weight)
    frames = [
        [Example(packed(network, torch.rand(1, 3, 16, 16) * torch.tensor(gains)[:, None, None]), None) for _ in "ab"]
        for gains in ([1, 0.3, 0.1], [0.1, 0.3, 1])
    ]
    images = [torch.cat([unpacked(network, each.frame) for each in own]) for own in frames]
    wanted = old(images[0]).detach(), model(images[1]).detach()
    merge = Merge(network, weights, start)
    if measured:
        merge.measure(*frames)

    def error(share):
        by_day, on_drives = ((model(x) - y).square().mean() for x, y in zip(images, wanted, strict=True))
        return (1 - share) * by_day + share * on_drives

    return merge, error, frames


@pytest.mark.parametrize("share", [0.1, 0.55, 0.85])
@pytest.mark.parametrize("seed", range(3))
def test_a_merged_layer_has_the_least_error_by_day_and_on_the_drives(seed, share):
    merge, error, _ = merging(seed, lambda: nn.Conv2d(3, 4, 1, bias=False))
    merge.go(share)
    (slope,) = torch.autograd.grad(error(share), list(merge.weights.values()))
    assert slope.abs().max() < 1e-6


@pytest.mark.parametrize("groups", [1, 3])
def test_a_merge_is_nearer_to_both_models_than_their_plain_mean(groups):
    layers = lambda: nn.Conv2d(3, 6, 3, padding=1, groups=groups, bias=False), lambda: nn.Conv2d(6, 2, 1)
    errors = []
    for measured in (True, False):
        merge, error, _ = merging(0, *layers, measured=measured)
        merge.go(0.5)
        errors.append(error(0.5))
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize(("measured", "share"), [(True, 0), (True, 1), (False, 0.4)])
def test_the_ends_are_the_two_models_and_unmeasured_the_way_is_straight(measured, share):
    merge, *_ = merging(0, lambda: nn.Conv2d(3, 40, 1), lambda: nn.Conv2d(40, 2, 3, padding=1), measured=measured)
    merge.go(0.7)
    merge.go(share)
    assert_close(snapshot(merge.weights), {k: merge.old[k].lerp(merge.trained[k], share) for k in merge.old})


@pytest.mark.parametrize("seed", range(3))
def test_a_class_that_training_has_lowered_keeps_its_share_of_the_day(seed):
    merge, _, (day, _) = merging(seed, lambda: nn.Conv2d(3, 8, 1), nn.ReLU, lambda: nn.Conv2d(8, 4, 1))
    merge.trained["2.bias"][1] -= 3
    images, shares = torch.cat([unpacked(merge.network, each.frame) for each in day]), []
    for share in (0, 0.7):
        merge.go(share)
        shares.append(merge.network.model(images).softmax(1).mean((0, 2, 3)))
    assert_close(*shares, rtol=0.02, atol=0)


def test_a_layer_whose_inputs_are_all_zero_gets_the_plain_mean():
    merge, *_ = merging(0, lambda: nn.Threshold(2, 0), lambda: nn.Conv2d(3, 2, 3, padding=1))
    merge.go(0.4)
    assert_close(merge.weights["1.weight"], merge.old["1.weight"].lerp(merge.trained["1.weight"], 0.4))


def chosen(clean_frames, gain, limit, learns_day=False):
    """The merge and its step, if every step has this gain, and loses 0.3 on every clean frame."""
    merge, _, frames = merging(0, lambda: nn.Conv2d(3, 2, 1), measured=False)
    held_out = HeldOut.__new__(HeldOut)
    held_out.clean, held_out.labelled, held_out.learns_day = range(clean_frames), [], learns_day
    counts = np.tile([[[997], [1000], [1000]]], (clean_frames, 1, 2))
    held_out.day_before, held_out._counts = np.full_like(counts, 1000), lambda *_, **__: counts
    held_out.gains = lambda _: {"night": gain}
    return merge, choosing.choose(merge, *frames, held_out, limit)[1]


@pytest.mark.parametrize(("frames", "limit", "share"), [(4, 0.5, 0.3), (32, 0.5, 0.85), (4, 2, 1)])
def test_few_clean_frames_that_agree_do_not_vouch_for_a_long_step(frames, limit, share):
    _, step = chosen(frames, 9, limit)
    assert (step.share, step.clean_loss) == pytest.approx((share, 0.3))


@pytest.mark.parametrize(("gain", "learns_day", "straight"), [(2, False, True), (9, False, False), (9, True, True)])
def test_a_model_that_gains_little_or_learns_the_day_takes_a_plain_mean(gain, learns_day, straight):
    merge, step = chosen(4, gain, 0.5, learns_day)
    mean = merge.old["0.weight"].lerp(merge.trained["0.weight"], step.share)
    assert step.share < 1 and torch.allclose(merge.weights["0.weight"], mean) == straight
