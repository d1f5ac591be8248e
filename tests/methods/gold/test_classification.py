import torch
from torch import nn

from gold_seg.methods.registry import build_method
from gold_seg.models.classification.by_name import ImageClassifier, load_classifier
from gold_seg.streams.builtin.signs import BuiltInImages
from tests.methods.helpers import feed, start
from tests.mmseg_models import same_weights


def test_classification_steps_at_the_same_pace_whatever_the_batch_size():
    steps = []
    for size in (1, 4, 24):
        method = start("gold")
        feed(method, range(72 // size), size)
        steps.append(int(method.optimizer.state[method.adapter.scale]["step"]))
    assert steps[0] == steps[1] == steps[2] > 0


def test_without_batchnorm_a_classifier_keeps_its_weights():
    layers = nn.Conv2d(3, 4, 3), nn.GroupNorm(2, 4), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 3)
    method = build_method("gold", ImageClassifier(nn.Sequential(*layers).eval()), step_images=4)
    feed(method, range(2))
    assert set(method.trained) == {"1.weight", "1.bias"} and not same_weights(method.trained, method.originals)
    assert start("gold").trainable_share() > 100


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
    method = build_method("gold", ImageClassifier(Flattening().eval()), step_images=4)
    assert method.step(torch.rand(16, 3, 32, 32)).shape == (16, 10) and method.updated
