import copy
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from gold_seg.comparison.changes import Change
from gold_seg.core.iou import overlaps
from gold_seg.core.pixels import Pixels
from gold_seg.finetuning import scoring
from gold_seg.finetuning.batches import Crops, balanced_chances, recoloured
from gold_seg.finetuning.cache import Entry
from gold_seg.finetuning.choosing import Option, Step, best_of, to_deploy
from gold_seg.finetuning.examples import Example, decoded, packed
from gold_seg.finetuning.gathering import plausible
from gold_seg.finetuning.labelling import example_of, overruled, with_truth
from gold_seg.finetuning.optimizer import WhitenedAdam
from gold_seg.finetuning.picking import Novelty, hold_out
from gold_seg.finetuning.planning import steps_for
from gold_seg.finetuning.recipe import FinetuneSettings, write_recipe
from gold_seg.finetuning.scoring import expected_overlaps
from gold_seg.models.predictors.frames import network_inputs
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.models.segmentation.networks import as_network
from gold_seg.runs.config import read_run_config, resolve
from gold_seg.streams.base import Sample
from tests.mentors import scenes
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def small():
    return nn.Sequential(nn.Conv2d(3, 40, 3, 2, 1), nn.ReLU(), nn.Conv2d(40, 8, 3, 1, 1), nn.ReLU(), nn.Conv2d(8, 3, 1))


def test_a_spike_in_the_gradient_moves_no_further_than_a_large_gradient():
    def moved(spike):
        torch.manual_seed(0)
        weight = nn.Parameter(torch.ones(500))
        optimizer = WhitenedAdam(nn.Identity(), {"weight": weight}, lambda: None)
        for step in range(140):
            weight.grad = torch.randn(500) * (spike if step == 100 else 1)
            optimizer.step(0.01)
        return weight.detach()

    assert (moved(1e4) - moved(1)).norm() < 1.5 * (moved(3) - moved(1)).norm()


def test_the_gain_of_a_channel_changes_no_step():
    """Two networks that compute the same, one with channels a thousand times larger, learn the same."""
    images, wanted = torch.rand(4, 3, 16, 16), torch.randn(4, 3, 8, 8)
    first, gains = small(), torch.tensor([1000.0] * 40)
    second = copy.deepcopy(first)
    with torch.no_grad():
        second[0].weight.mul_(gains[:, None, None, None]), second[0].bias.mul_(gains)
        second[2].weight.div_(gains[:, None, None])
    before, early = F.mse_loss(first(images), wanted), []
    for model in (first, second):
        optimizer = WhitenedAdam(model, dict(model.named_parameters()), lambda model=model: model(images))
        for step in range(10):
            model.zero_grad()
            F.mse_loss(model(images), wanted).backward()
            optimizer.step(0.1)
            # At so high a rate, later steps amplify rounding errors.
            early += [model(images)] * (step == 2)
    assert F.mse_loss(first(images), wanted) < 0.95 * before
    assert_close(*early, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    "layer",
    [nn.Conv2d(6, 6, 3, groups=6), nn.Conv2d(6, 4, 3, groups=2, padding="same", dilation=2), nn.Linear(20, 5)],
    ids=["depthwise", "grouped", "linear"],
)
def test_a_rate_is_a_fraction_of_a_layers_output(layer):
    images = 50 * torch.randn(16, 6, 20, 20)
    before = layer(images).detach()
    optimizer = WhitenedAdam(layer, {"weight": layer.weight}, lambda: layer(images))
    (layer(images) * torch.randn_like(before)).sum().backward()
    optimizer.step(0.01)
    assert ((layer(images) - before).std() / before.std()).item() == pytest.approx(0.01, rel=0.2)


class Resizing(nn.Module):
    def __init__(self, size=None, height=None):
        super().__init__()
        self.size, self.height, self.layer = size, height, nn.Conv2d(3, 3, 4, 4)

    def forward(self, images):
        size = self.size or (self.height and (self.height, self.height * images.shape[3] // images.shape[2]))
        return self.layer(F.interpolate(images, size) if size else images)


@pytest.mark.parametrize(
    ("model", "size"),
    [(Resizing(), (256, 128)), (Resizing(height=128), (256, 128)), (Resizing(size=(128, 128)), (256, 384))],
    ids=["any size", "one height", "one size"],
)
def test_crops_keep_the_models_scale_and_their_labels_move_with_them(model, size):
    network = as_network(model.eval(), pixels=Pixels())
    image = F.interpolate(scenes(1, 0)[0], (256, 384), mode="bilinear")
    target = 30 * F.interpolate(image, network(image).logits.shape[2:], mode="area")
    crops = Crops(network, [example := Example(packed(network, image), target)])
    for _ in range(10):
        pixels, wanted = crops(example)
        assert pixels.shape[2:] == size and wanted.shape[2:] == network(pixels).logits.shape[2:]
        shown = F.interpolate(pixels, wanted.shape[2:], mode="area")
        assert (shown.argmax(1) == wanted.argmax(1)).float().mean() > 0.96


def test_recolouring_takes_the_other_histogram_and_keeps_the_order():
    own, other = torch.rand(1, 3, 64, 64), 0.3 * torch.rand(1, 3, 64, 64) ** 2
    found, marks = recoloured(own, other), torch.tensor([0.1, 0.5, 0.9])
    assert_close(*(each.flatten(2).quantile(marks, 2) for each in (found, other)), atol=0.03, rtol=0)
    assert found[0, 0].flatten()[own[0, 0].flatten().argsort()].diff().min() >= 0


def entries(drives):
    return [
        Entry("", drive, None, at, "", light, 1, False, True)
        for drive in drives
        for at, light in enumerate(drives[drive])
    ]


def test_whole_recordings_are_held_out_where_there_are_many():
    hold_out(found := entries({str(drive): [0.5] * 6 for drive in range(14)}))
    aside, learnt = ({each.drive for each in found if each.held_out == wanted} for wanted in (True, False))
    assert len(aside) == 2 and not aside & learnt


def test_of_one_recording_the_end_of_its_day_and_of_its_night_are_held_out():
    hold_out(found := entries({"long": [0.5] * 10 + [0.1] * 14 + [0.5] * 11}))
    assert [each.position for each in found if each.held_out] == [22, 23, 32, 33, 34]


def test_a_small_drive_beside_a_large_one_has_held_out_frames():
    hold_out(found := entries({"pile": [0.1] * 1000, "other": [0.1] * 22}))
    assert sum(each.held_out for each in found if each.drive == "other") == 3


def test_a_negative_variance_becomes_a_scale_with_the_same_effect():
    model, images = nn.Sequential(nn.BatchNorm2d(3, eps=0.5), small()).eval(), scenes(2, 0)[0]
    statistics = {"0.running_mean": torch.rand(3), "0.running_var": torch.tensor([-0.2, 0.1, 3])}
    wanted = copy.deepcopy(model)
    wanted.load_state_dict(statistics, strict=False)
    model.load_state_dict(plausible(as_network(model, pixels=Pixels()), statistics), strict=False)
    assert model[0].running_var.min() > 0
    assert_close(model(images), wanted(images))


def test_labels_follow_the_test_pipelines_resizing_padding_and_windows():
    steps = [dict(type="LoadImageFromFile"), dict(type="Resize", scale=(100, 75)), dict(type="PackSegInputs")]
    options = {"model": str(STREET_CONFIG), "checkpoint": str(STREET_WEIGHTS), "test_pipeline": steps}
    options |= {"model.test_cfg": dict(mode="slide", crop_size=(96, 64), stride=(96, 64))}
    predictor = load_predictor(resolve({}, options | {"model.data_preprocessor.test_cfg": dict(size_divisor=32)}))
    (image,), (label,) = scenes(1, 0)
    sample = Sample("", (255 * image).byte().permute(1, 2, 0).numpy(), label.byte().numpy())
    network = predictor.network
    examples = [example_of(network, each, network(each).logits) for each in network_inputs(predictor, sample)]
    first, second = with_truth(predictor, sample, examples)
    assert (first.truth < 255).sum() == 75 * 64 and (second.truth < 255).sum() == 75 * 36
    for frame, target, truth in (first, second):
        assert (decoded(frame)[0].argmax(0) == truth)[truth < 255].float().mean() > 0.95
        assert target[0, :, :2, :2].argmax(0).max() < 3


def test_the_recipe_holds_an_mmseg_model_and_keeps_text_as_text(tmp_path):
    name = 'it\'s "{{ fileDirname }}"\nimport os'
    settings = resolve({}, {"model": str(STREET_CONFIG), "checkpoint": str(STREET_WEIGHTS), "data.input": name})
    write_recipe(tmp_path / "recipe.py", settings, FinetuneSettings(), named=True)
    assert resolve(read_run_config(tmp_path / "recipe.py"), {}) == settings


def test_expected_counts_are_the_mean_over_drawn_labels():
    random = np.random.default_rng(0)
    odds, predicted = random.dirichlet(np.ones(4), (5, 6)), random.integers(4, size=(5, 6))
    drawn = [overlaps(random.multinomial(1, odds).argmax(-1), predicted, 4) for _ in range(2000)]
    np.testing.assert_allclose(expected_overlaps(np.moveaxis(odds, -1, 0), predicted), np.mean(drawn, 0), atol=0.2)


@pytest.mark.parametrize(
    ("frames", "share", "change", "error", "safe"),
    [
        (4, 0.1, -0.4, 0.4, False),
        (4, 0.1, -0.4, 0.2, True),
        (4, 0.4, -0.4, 0, False),
        (4, 0.2, -0.4, 0, True),
        (16, 0.55, -0.4, 0, True),
        (4, 0.55, 0.3, 0, False),
        (4, 0.4, 0.3, 0, True),
    ],
)
def test_a_loss_within_the_limit_is_not_safe_if_few_frames_leave_it_in_doubt(
    monkeypatch, frames, share, change, error, safe
):
    """Even frames that agree, with an error of 0, don't vouch for a long step. Nor does a gain without labels."""
    predictor = load_predictor(resolve({}, {"model": str(STREET_CONFIG), "checkpoint": str(STREET_WEIGHTS)}))
    network = predictor.network
    images = (network.from_pixels(each[None]) for each in scenes(frames, 0)[0])
    held_out = scoring.HeldOut(
        predictor, {}, [example_of(network, each, network(each).logits) for each in images], False
    )
    monkeypatch.setattr(scoring, "_change", lambda *_: Change(change, error, 3))
    assert Step(share, 9, *held_out.day_loss(scoring.plain(network), share)).is_safe(0.5) == safe


def day_loss(before, after, classes=3):
    """The estimate for a model whose maps of ids (N, 16, 16) change so."""

    def answering(maps):
        logits = 4.0 * F.one_hot(maps, classes).movedim(-1, 1)
        return lambda images: logits[round(10 * images.mean().item())][None]

    network, source = as_network(nn.Conv2d(3, classes, 1), pixels=Pixels()), answering(before)
    frames = (torch.full((1, 3, 16, 16), at / 10) for at in range(len(before)))
    clean = [example_of(network, each, source(each)) for each in frames]
    with patch.object(scoring, "plain", lambda _: source):
        held_out = scoring.HeldOut(SimpleNamespace(network=network, merged=lambda each: each), {}, clean, False)
    return held_out.day_loss(answering(after), share=1).value


def streets(with_object):
    """Four frames of classes 0 and 1, of which the first few hold an object of class 2, and the same without it."""
    without = (torch.arange(16) // 8).expand(4, 16, 16)
    maps = without.clone()
    maps[:with_object, :4, :4] = 2
    return maps, without


def test_classes_that_no_clean_frame_shows_do_not_dilute_the_days_loss():
    assert day_loss(*streets(4), classes=19) > day_loss(*streets(4)) / 3 > 3


def test_the_loss_of_a_class_counts_once_two_frames_show_it():
    assert day_loss(*streets(1)) < 1 < 5 < day_loss(*streets(2))


def test_a_day_whose_frames_share_no_class_is_still_judged():
    maps = torch.arange(3)[:, None, None].expand(3, 16, 16)
    assert day_loss(maps, maps.roll(1, 0)) > 50


def test_a_rare_class_is_not_taught_where_it_comes_second():
    network = as_network(small().eval(), pixels=Pixels())
    odds = torch.tensor([0.55, 0.0, 0.45])[None, :, None, None].repeat(1, 1, 32, 32)
    sure = F.one_hot(torch.arange(32) // 16, 3).T[None, :, None].expand_as(odds)
    unsure, usual = (Example(packed(network, torch.rand(1, 3, 64, 64)), (each + 1e-4).log()) for each in (odds, sure))
    crops = Crops(network, [unsure, *[usual] * 99])
    assert crops.class_weights.argmax() == 2
    assert not (crops(unsure).wanted * crops.class_weights).argmax(1).any()


def test_a_step_gets_no_benefit_of_the_doubt():
    assert Step(0.7, 9, 0.5, margin=0.4).is_safe(0.5)
    assert not Step(0.7, 9, 0.6, margin=3).is_safe(0.5)
    assert not Step(0.7, 9, 0.6, margin=0).is_safe(0.5)
    assert not Step(0.7, 9, 0.1, margin=1).is_safe(0.5)


@pytest.mark.parametrize(
    ("gains", "losses", "advised"),
    [
        ((9, 9.5, 9.9), (0, 0, 0), "alone"),
        ((27, 29, 23), (0, 0, 0), "alone"),
        ((4, 10, 10.5), (0, 0, 0), "gold"),
        ((4, 10, 14), (0, 0, 0), "lesson"),
        ((4, 10, 3), (0, 2, 0), "alone"),
        ((0, 0, 0), (0, 0, 0), None),
    ],
)
def test_the_simplest_way_to_deploy_wins_a_tie_and_none_may_cost_the_day(gains, losses, advised):
    options = (Option({"night": gain}, loss) for gain, loss in zip(gains, losses, strict=True))
    assert to_deploy(dict(zip(("alone", "gold", "lesson"), options, strict=True)), 0.5) == advised


def test_steps_grow_with_the_drives_as_far_as_the_clean_frames_can_hold_the_day():
    few, many, borrowed = (
        [steps_for(drives, clean, learns_day) for drives in (60, 250, 1000, 2000)]
        for clean, learns_day in ((14, False), (100, False), (14, True))
    )
    assert few[:2] == many[:2] and few[1] < few[2] == few[3] < many[2]
    assert min(np.diff(many)) > 0 and min(np.diff(borrowed)) > 0


def test_no_condition_is_drowned_by_a_larger_one():
    """Whether the night comes as one drive or as a hundred."""
    for night in ([(0, "pile")] * 900, [(0, str(at // 9)) for at in range(900)]):
        chances = np.array(balanced_chances([*night, *[(2, "fog")] * 25]))
        assert chances[900:].sum() / chances.sum() == pytest.approx(1 / (1 + 6**0.5))


@given(st.integers(0, 999), st.floats(0, 1), st.booleans())
def test_overruled_targets_stay_probabilities_and_keep_what_the_ids_cannot_tell(seed, weight, keep_others):
    torch.manual_seed(seed)
    target, ids = torch.randn(1, 4, 3, 5).log_softmax(1), torch.tensor([0, 1, 2, 255])[torch.randint(4, (3, 5))]
    members = torch.tensor([[1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]]).bool()
    before, after = target.exp()[0], overruled(target, ids, members, weight, keep_others).float().exp()[0]
    close = partial(assert_close, atol=0.005, rtol=0.01)
    close(after.sum(0), torch.ones(3, 5))
    close(after[:, ids > 1], before[:, ids > 1])
    close(*((each[0] / each[:2].sum(0))[ids == 0] for each in (after, before)))
    said = weight * (1 - before[3] * keep_others)
    close(after[2, ids == 1], (said + (1 - weight) * before[2])[ids == 1])


@pytest.mark.parametrize(
    ("gains", "losses", "share"),
    [
        ([9, 8, 7, 6], [0, 0, 0, 0], 0.7),
        ([8, 9, 8.5, 6], [0, 0, 0, 0], 0.3),
        ([8, 9, 9, 6], [2, 1, 0.6, 0.5], 0.1),
        ([4, 4, 3, 1], [0, 0, 0, 0], 0.2),
        ([4, 6, 5, 1], [0, 0, 0, 0], 0.2),
        ([1, 2, 3.5, 4], [0, 0, 0, 0], 0.1),
        ([2, 1, 0, 0], [0, 0, 0, 0], 0.3),
        ([9, 0, 0, 0], [1, 0, 0, 0], None),
    ],
)
def test_the_step_is_the_safe_one_that_gains_most_and_a_short_one_for_a_small_gain(gains, losses, share):
    chosen = best_of([Step(*each, 0) for each in zip((0.7, 0.3, 0.2, 0.1), gains, losses, strict=True)], 0.5)
    assert (chosen and chosen.share) == share


def test_darkness_is_new_even_to_a_model_whose_layers_do_not_show_it():
    novelty, images = (
        Novelty(as_network(nn.Sequential(nn.InstanceNorm2d(3), small()).eval(), pixels=Pixels())),
        scenes(12, 0)[0],
    )
    for image in images:
        novelty.learn(image[None])
    assert sum(novelty.is_new(image[None]) for image in images) <= 2
    assert all(novelty.is_new(0.3 * image[None]) for image in images)
