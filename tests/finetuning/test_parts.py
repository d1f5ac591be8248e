import copy
import math
from argparse import Namespace
from contextlib import suppress

import numpy as np
import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from gold_seg.core.iou import overlaps
from gold_seg.core.pixels import Pixels
from gold_seg.core.state import snapshot
from gold_seg.finetuning import trainer
from gold_seg.finetuning.batches import Crop, Crops, recoloured
from gold_seg.finetuning.cache import Entry
from gold_seg.finetuning.checkpoint import write_like
from gold_seg.finetuning.choosing import Step, best_of, expected_overlaps
from gold_seg.finetuning.examples import Example, decoded, packed
from gold_seg.finetuning.labelling import example_of, with_truth
from gold_seg.finetuning.optimizer import WhitenedAdam
from gold_seg.finetuning.picking import Novelty, set_aside
from gold_seg.finetuning.recipe import FinetuneSettings, write_recipe
from gold_seg.models.predictors.frames import network_inputs
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.models.segmentation.networks import as_network
from gold_seg.runs.config import read_run_config, resolve
from gold_seg.storage import load_tree
from gold_seg.streams.base import Sample
from tests.mentors import scenes
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, same_weights, street_model


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def small():
    return nn.Sequential(nn.Conv2d(3, 40, 3, 2, 1), nn.ReLU(), nn.Conv2d(40, 8, 3, 1, 1), nn.ReLU(), nn.Conv2d(8, 3, 1))


def test_the_gain_of_a_channel_changes_no_step():
    """Two networks that compute the same, one with channels a thousand times larger, learn the same."""
    images, wanted = torch.rand(4, 3, 16, 16), torch.randn(4, 3, 8, 8)
    first, gains = small(), torch.tensor([1000.0] * 40)
    second = copy.deepcopy(first)
    with torch.no_grad():
        second[0].weight.mul_(gains[:, None, None, None]), second[0].bias.mul_(gains)
        second[2].weight.div_(gains[:, None, None])
    before = F.mse_loss(first(images), wanted)
    for model in (first, second):
        optimizer = WhitenedAdam(model, dict(model.named_parameters()), lambda model=model: model(images))
        for _ in range(10):
            model.zero_grad()
            F.mse_loss(model(images), wanted).backward()
            optimizer.step(0.1)
    assert F.mse_loss(first(images), wanted) < 0.95 * before
    assert_close(first(images), second(images), atol=2e-3, rtol=0)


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


def learner(monkeypatch, first_rate):
    monkeypatch.setattr(trainer, "FIRST_RATE", first_rate)
    torch.manual_seed(0)
    network, (images, labels) = as_network(small().eval(), pixels=Pixels()), scenes(2, 0)
    wanted = F.one_hot(labels[:, ::2, ::2], 3).movedim(-1, 1).float()
    batch = Crop(images, wanted / wanted.sum())
    return trainer.Trainer(network, dict(network.model.named_parameters()), lambda: batch, 0)


@pytest.mark.parametrize(("first_rate", "low", "high"), [(1e-3, 5e-3, 1), (100, 0, 20)])
def test_the_trial_leaves_a_bad_rate_and_no_trace(monkeypatch, first_rate, low, high):
    student = learner(monkeypatch, first_rate)
    student.plan(1000, 15, fixed=True)
    assert low < student.rate < high and same_weights(student.weights, student.start)


def test_a_high_rate_from_the_trial_is_not_made_bolder(monkeypatch):
    student = learner(monkeypatch, 0.1)
    student.plan(1000, 300, fixed=True)
    assert student.rate > trainer.BOLDEST_RATE and student.rate in dict(student.trial)


@pytest.mark.parametrize("spoilt", [math.nan, 1e3])
def test_training_that_diverges_goes_back(monkeypatch, tmp_path, caplog, spoilt):
    student, step = learner(monkeypatch, 0.1), trainer.Trainer._step

    def spoiling(self, rate):
        if self.steps == 55:
            self.weights["4.weight"].data[0] = spoilt
        return step(self, rate)

    monkeypatch.setattr(trainer.Trainer, "_step", spoiling)
    student.planned, student.budget = 110, math.inf
    student.train(tmp_path / "progress", {})
    assert "diverged" in caplog.text and student.rate == 0.05 and student._sample_loss() < 0.4


@pytest.mark.parametrize(
    ("most", "fixed", "planned", "runs"),
    [(20, False, 20, 1), (75, False, 60, 2), (88, True, 88, 3), (900, True, 900, 3)],
)
def test_steps_beyond_one_run_go_to_further_runs(monkeypatch, most, fixed, planned, runs):
    student = learner(monkeypatch, 0.1)
    student.plan(1e6, most, fixed, a_run=30)
    assert (student.planned, student.runs) == (planned, runs)


@pytest.mark.parametrize("stop", [None, 30, 57, 89])
def test_runs_start_from_the_old_weights_and_end_in_their_mean(monkeypatch, tmp_path, stop):
    def watched(self, rate):
        if self.steps == stop and self is student:
            raise KeyboardInterrupt
        assert rate > 0 and same_weights(self.weights, self.start) == (self.steps % 30 == 1)
        loss = step(self, rate)
        after[self.steps] = snapshot(self.weights)
        return loss

    student, resumed = (learner(monkeypatch, 0.1) for _ in range(2))
    step, after, file = trainer.Trainer._step, {}, tmp_path / "progress"
    monkeypatch.setattr(trainer.Trainer, "_step", watched)
    monkeypatch.setattr(trainer, "SAVE_EVERY_SECONDS", 0)
    student.planned, student.runs, student.budget = 90, 3, math.inf
    with suppress(KeyboardInterrupt):
        student.train(file, {})
    resumed.load_state_dict(load_tree(file, "progress")["trainer"])
    resumed.train(file, {})
    for name, weight in resumed.weights.items():
        assert_close(weight.detach(), torch.stack([after[end][name] for end in (30, 60, 90)]).mean(0))


def entries(drives):
    return [
        Entry("", drive, None, at, "", light, 1, False, False)
        for drive in drives
        for at, light in enumerate(drives[drive])
    ]


def test_whole_recordings_are_kept_aside_where_there_are_many():
    set_aside(found := entries({str(drive): [0.5] * 6 for drive in range(14)}))
    aside, learnt = ({each.drive for each in found if each.aside == wanted} for wanted in (True, False))
    assert len(aside) == 2 and not aside & learnt


def test_of_one_recording_the_end_of_its_day_and_of_its_night_are_kept_aside():
    set_aside(found := entries({"long": [0.5] * 10 + [0.1] * 14 + [0.5] * 11}))
    assert [each.position for each in found if each.aside] == [22, 23, 32, 33, 34]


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


def test_the_checkpoint_has_the_form_of_its_source_and_stock_mmseg_loads_it(tmp_path):
    from mmengine.runner import load_checkpoint

    model = street_model()
    weights = {
        f"module.{name}": each.half() if each.dim() == 4 else each.clone() for name, each in model.state_dict().items()
    }
    weights["module.auxiliary_head.conv_seg.bias"] = torch.ones(3)
    meta = {"dataset_meta": {"classes": ("road", "sky"), "palette": np.eye(2)}, "iter": 7, "flags": Namespace()}
    torch.save({"meta": meta, "state_dict": weights}, tmp_path / "old.pth")
    for each in model.parameters():
        each.data += 0.01
    trained = copy.deepcopy(model.state_dict())
    write_like(model, str(tmp_path / "old.pth"), False, tmp_path / "model.pth")
    saved = torch.load(tmp_path / "model.pth", weights_only=True)
    assert (
        saved["meta"]["dataset_meta"] == {"classes": ("road", "sky"), "palette": [[1, 0], [0, 1]]}
        and saved["meta"]["iter"] == 7
    )
    forms = [{name: (each.shape, each.dtype) for name, each in one.items()} for one in (weights, saved["state_dict"])]
    assert forms[0] == forms[1]
    load_checkpoint(stock := street_model(), str(tmp_path / "model.pth"))
    assert same_weights(stock.state_dict(), model.state_dict())
    assert_close(model.state_dict(), trained, atol=2e-3, rtol=2e-3)


def test_a_source_in_safetensors_gets_its_like_too(tmp_path):
    safetensors.torch.save_file(small().state_dict(), tmp_path / "old.safetensors", {"epoch": "3"})
    trained = copy.deepcopy((model := small()).state_dict())
    write_like(model, str(tmp_path / "old.safetensors"), False, tmp_path / "model.pth")
    assert_close(safetensors.torch.load_file(tmp_path / "model.safetensors"), dict(trained))
    assert_close(torch.load(tmp_path / "model.pth"), {"state_dict": dict(trained), "meta": {"epoch": 3}})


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


def test_doubt_excuses_only_a_loss_near_the_limit():
    assert Step(0.7, 9, 1.3, doubt=1).is_safe(0.5) and not Step(0.7, 9, 1.3, doubt=0).is_safe(0.5)
    assert not Step(0.7, 9, 2, doubt=50).is_safe(0.5) and not Step(0.7, 9, 0.1, doubt=50).is_safe(0)


@pytest.mark.parametrize(
    ("gains", "losses", "share"),
    [
        ([8, 9, 9, 6], [0, 0, 0, 0], 0.7),
        ([5, 9, 9, 6], [0, 0, 0, 0], 0.55),
        ([8, 9, 9, 6], [2, 1, 0.6, 0.5], 0.25),
        ([4, 4, 3, 1], [0, 0, 0, 0], 0.4),
        ([2, 1, 0, 0], [0, 0, 0, 0], 0.55),
        ([9, 0, 0, 0], [1, 0, 0, 0], None),
    ],
)
def test_the_step_is_the_longest_that_is_safe_and_a_short_one_for_a_small_gain(gains, losses, share):
    chosen = best_of([Step(*each, 0) for each in zip((0.7, 0.55, 0.4, 0.25), gains, losses, strict=True)], 0.5)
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
