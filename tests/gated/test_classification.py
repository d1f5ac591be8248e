import copy
from functools import cache

import pytest
import torch
from torch import nn

from gold_seg.gated.classification.class_runs import RunPrior
from gold_seg.gated.classification.statistics import StreamStatistics, shift_between
from gold_seg.methods.registry import build_method
from gold_seg.migrate.states import method_state
from gold_seg.models.classification.by_name import ImageClassifier, load_classifier
from gold_seg.streams.builtin.signs import BuiltInImages
from tests.methods.helpers import feed, start
from tests.mmseg_models import same_weights

#: Random weights favour one class and have no source to be shifted from, so the student would never answer.
UNGUARDED = dict(mixed_below=1.0, gate_start=0.0, gate_full=0.0, budget=6.3)


@cache
def signs(domain):
    """Images as the built-in model takes them, and their labels."""
    every = BuiltInImages("source" if domain == "clean" else "corrupted")
    first = 0 if domain == "clean" else every.domains.index(domain) * every.per_domain
    samples = [every[first + index] for index in range(512)]
    images = load_classifier("built-in").prepare([each.image for each in samples])
    order = torch.randperm(len(samples), generator=torch.Generator().manual_seed(0))
    return images[order], torch.tensor([each.label for each in samples])[order]


def by_class(domain):
    images, labels = signs(domain)
    order = labels.argsort(stable=True)
    return images[order], labels[order]


def on_signs(name="gold", **settings):
    return build_method(name, load_classifier("built-in"), **settings)


def error(method, images, labels, size=64):
    return (torch.cat([method.step(each) for each in images.split(size)]).argmax(1) != labels).float().mean()


def test_classification_steps_at_the_same_pace_whatever_the_batch_size():
    steps = []
    for size in (1, 4, 24):
        method = start("gold", **UNGUARDED)
        feed(method, range(72 // size), size)
        steps.append(int(method.optimizer.state[method.adapter.scale]["step"]))
    assert steps[0] == steps[1] == steps[2] > 0


def test_without_batchnorm_a_classifier_keeps_its_weights():
    layers = nn.Conv2d(3, 4, 3), nn.GroupNorm(2, 4), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 3)
    method = build_method("gold", ImageClassifier(nn.Sequential(*layers).eval()), step_images=4, **UNGUARDED)
    feed(method, range(2))
    assert set(method.trained) == {"1.weight", "1.bias"} and not same_weights(method.trained, method.originals)
    assert start("gold").trainable_share() > 100


@pytest.mark.slow
def test_signs_with_digits_stop_the_mirroring_and_gold_beats_bn():
    samples, errors, events = list(BuiltInImages("corrupted").read()), {}, []
    for name in ("bn", "gold"):
        method, wrong = build_method(name, load_classifier("built-in")), 0
        for first in range(0, len(samples), 200):
            part = samples[first : first + 200]
            predicted = method.step(method.network.prepare([each.image for each in part])).argmax(1)
            wrong += (predicted != torch.tensor([each.label for each in part])).sum()
            events += method.events
        errors[name] = wrong
    assert errors["gold"] < errors["bn"] and len(events) == 1 and "Mirroring" in events[0]


def test_a_classifier_that_refuses_channels_last_predicts_and_steps():
    class Flattening(nn.Module):
        def __init__(self):
            super().__init__()
            self.features = nn.Sequential(nn.Conv2d(3, 4, 8, stride=8), nn.BatchNorm2d(4))
            self.head = nn.Linear(64, 10)

        def forward(self, images):
            return self.head(self.features(images).view(len(images), -1))

    torch.manual_seed(0)
    method = build_method("gold", ImageClassifier(Flattening().eval()), step_images=4, **UNGUARDED)
    assert method.step(torch.rand(16, 3, 32, 32)).shape == (16, 10) and method.updated


def test_clean_images_get_the_source_models_answer_from_one_whole_pass():
    method, source, passes = on_signs(), on_signs("source"), []
    method.network.model.flatten.register_forward_hook(lambda *_: passes.append(1))
    for images in signs("clean")[0][:256].split(64):
        assert torch.equal(method.step(images), source.step(images)) and not method.updated
    assert len(passes) == 4


@pytest.mark.parametrize(("size", "settings"), [(64, {}), (8, {}), (64, {"budget": 1.2}), (64, {"run_prior": False})])
@pytest.mark.slow
def test_classes_in_runs_teach_nothing_and_beat_not_adapting(size, settings):
    method, stream = on_signs(**settings), by_class("night")
    assert error(method, *stream, size) < 0.2 < 0.4 < min(error(on_signs(name), *stream) for name in ("source", "bn"))
    assert same_weights(method.trained, method.originals)


@pytest.mark.slow
def test_a_run_after_mixed_classes_is_noticed_at_once_and_is_no_collapse():
    method, (images, labels) = on_signs(step_images=16), signs("night")
    error(method, images, labels)
    assert not same_weights(method.trained, method.originals)
    for _ in range(4):
        assert error(method, images[labels == 3], 3) < 0.1 and not method.updated and not method.events
    error(method, images, labels)
    assert method.learner.scout.handed_over


@pytest.mark.slow
def test_what_was_learnt_fades_on_clean_images_and_the_frozen_model_follows():
    def distance():
        return sum((method.trained[name] - original).abs().sum() for name, original in method.originals.items())

    method, (clean, labels) = on_signs(step_images=16), signs("clean")
    error(method, *signs("night"))
    learnt = distance()
    for _ in range(6):
        error(method, clean, labels, 256)
    assert method.statistics.gate == 0 and distance() < learnt / 8
    method.freeze()
    assert error(method, clean, labels) <= error(on_signs("source"), clean, labels) + 0.02


@pytest.mark.parametrize("stream", [signs, by_class])
def test_predicting_changes_nothing_and_a_saved_state_goes_on_whoever_answers(stream):
    method, other = on_signs(step_images=8), on_signs(step_images=8)
    for images in stream("night")[0][:192].split(48):
        other.load_state_dict(method.state_dict())
        expected = method.predict(images)
        assert torch.equal(method.step(images), expected) and torch.equal(other.step(images), expected)


def noisy_logits(labels, favourite=0.0):
    logits = 2 * torch.randn(len(labels), 10, generator=torch.Generator().manual_seed(0))
    logits[range(len(labels)), labels] += 4
    logits[:, 0] += favourite
    return logits


def test_the_prior_mends_runs_whatever_the_batch_size():
    labels = torch.arange(600) // 60
    logits, prior = noisy_logits(labels), RunPrior(10)
    whole = RunPrior(10).correct(logits)
    assert (whole.argmax(1) != labels).sum() < (logits.argmax(1) != labels).sum() / 2
    torch.testing.assert_close(torch.cat([prior.correct(each) for each in logits.split(7)]), whole)


@pytest.mark.parametrize("favourite", [0.0, 2.0, 4.0])
def test_the_prior_leaves_shuffled_classes_alone_even_if_the_model_favours_one(favourite):
    labels = torch.randint(10, (2000,), generator=torch.Generator().manual_seed(1))
    logits = noisy_logits(labels, favourite)
    before, after = ((each.argmax(1) != labels).float().mean() for each in (logits, RunPrior(10).correct(logits)))
    assert after < before + 0.01


def test_early_layers_alone_follow_the_stream_as_batchnorm_in_training_would():
    model = nn.Sequential(*(part for _ in range(4) for part in (nn.Conv2d(3, 3, 1), nn.BatchNorm2d(3)))).eval()
    twin, images = copy.deepcopy(model), 2 + torch.randn(64, 3, 8, 8)
    twin[:4].train()
    settings = start("gold", prior_images=0.0).settings
    statistics = StreamStatistics(model, settings, early_only=True)
    statistics.expect_batch()
    torch.testing.assert_close(model[:4](images), twin[:4](images), atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(model[6:](images), twin[6:](images))


def test_channels_that_training_switched_off_do_not_hide_a_shift():
    layer = nn.BatchNorm2d(5)
    layer.running_var[:3] = 0
    source = layer.running_mean, layer.running_var
    assert shift_between(source, (torch.tensor([0, 0, 0, 2.0, 2.0]), source[1]), layer) == pytest.approx(2, abs=1e-3)


def test_a_first_release_state_without_a_learner_loads():
    method = on_signs(budget=2.0)
    state = method.state_dict() | {"learner": None}
    state["statistics"] = {"current": {}, "running": {}, "images": 0, "first": None, "shift": 0.0, "gate": 1.0}
    assert state["trained"] == {} and state["optimizer"] is None
    method.load_state_dict(method_state(state, method))
    assert error(method, *signs("night")) < 0.2


def test_an_endless_run_is_mended_only_where_the_model_is_known_to_be_unbiased():
    labels = torch.full((1000,), 3)
    logits = noisy_logits(labels)
    wrong = [(RunPrior(10).correct(logits, unbiased).argmax(1) != labels)[500:].sum() for unbiased in (False, True)]
    assert wrong[1] < wrong[0] / 4


def test_a_class_with_small_margins_gets_its_share_of_the_steps():
    labels = torch.arange(200) % 2
    logits = (torch.rand(200, generator=torch.Generator().manual_seed(0)) + 5 * labels)[:, None] * torch.eye(4)[labels]
    chosen = start("gold").learner._chosen(logits)
    assert 0.35 < labels[chosen].float().mean() < 0.65 and (logits[chosen].amax(1) % 1).mean() > 0.65
