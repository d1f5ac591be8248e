import copy
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from gold_seg.core.pixels import Pixels
from gold_seg.core.state import snapshot
from gold_seg.finetuning import choosing
from gold_seg.finetuning.examples import Example, packed, unpacked
from gold_seg.finetuning.merging import Merge
from gold_seg.models.segmentation.networks import as_network


def merging(seed, *layers, day=None):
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
    merge = Merge(network, weights, start, frames[0] if day is None else frames[1][:day], frames[1])

    def error(share):
        by_day, on_drives = ((model(x) - y).square().mean() for x, y in zip(images, wanted, strict=True))
        return (1 - share) * by_day + share * on_drives

    return merge, error


@pytest.mark.parametrize("share", [0.1, 0.55, 0.85])
@pytest.mark.parametrize("seed", range(3))
def test_a_merged_layer_has_the_least_error_by_day_and_on_the_drives(seed, share):
    merge, error = merging(seed, lambda: nn.Conv2d(3, 4, 1, bias=False))
    merge.go(share)
    (slope,) = torch.autograd.grad(error(share), list(merge.weights.values()))
    assert slope.abs().max() < 1e-6


@pytest.mark.parametrize("groups", [1, 3])
def test_a_merge_is_nearer_to_both_models_than_their_plain_mean(groups):
    layers = lambda: nn.Conv2d(3, 6, 3, padding=1, groups=groups, bias=False), lambda: nn.Conv2d(6, 2, 1)
    errors = []
    for day in (None, 0):
        merge, error = merging(0, *layers, day=day)
        merge.go(0.5)
        errors.append(error(0.5))
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize(("day", "share"), [(None, 0), (None, 1), (0, 0.4)])
def test_the_ends_are_the_two_models_and_without_a_day_the_way_is_straight(day, share):
    merge, _ = merging(0, lambda: nn.Conv2d(3, 40, 1), lambda: nn.Conv2d(40, 2, 3, padding=1), day=day)
    merge.go(0.7)
    merge.go(share)
    assert_close(snapshot(merge.weights), {k: merge.old[k].lerp(merge.trained[k], share) for k in merge.old})


def test_a_layer_whose_inputs_are_all_zero_gets_the_plain_mean():
    merge, _ = merging(0, lambda: nn.Threshold(2, 0), lambda: nn.Conv2d(3, 2, 3, padding=1))
    merge.go(0.4)
    assert_close(merge.weights["1.weight"], merge.old["1.weight"].lerp(merge.trained["1.weight"], 0.4))


@pytest.mark.parametrize(("gain", "learns_day", "merged"), [(2, False, False), (9, False, True), (9, True, False)])
def test_a_model_that_gains_little_or_learns_the_day_takes_a_plain_mean(gain, learns_day, merged):
    held_out = SimpleNamespace(gains=lambda _: {"night": gain}, learns_day=learns_day)
    assert choosing.needs_merging(None, held_out) == merged
