import math
from collections import OrderedDict

import pytest
import torch
from torch import nn

from gold_seg.methods.registry import build_method
from gold_seg.models.classification.by_name import ImageClassifier
from tests.methods.helpers import Block, batch, entropies, feed, plain_twin, sgd, start, weights


@pytest.mark.parametrize("task", ["classification", "segmentation"])
def test_takes_its_gradient_uphill(task):
    method, twin, margin = start("sar", task, radius=0.2, full_batch=1, **sgd()), plain_twin(task), 0.4 * math.log(4)
    images, parameters = batch(method.network), [twin.get_parameter(name) for name in method.trained]
    method.step(images)

    first = entropies(twin(images))
    slope = torch.autograd.grad(first[first < margin].mean(), parameters)
    for parameter, part in zip(parameters, slope, strict=True):
        parameter.data += 0.2 * part / torch.cat(slope).norm()
    second = entropies(twin(images))
    uphill = torch.autograd.grad(second[(first < margin) & (second < margin)].mean(), parameters)
    for (name, actual), gradient in zip(method.trained.items(), uphill, strict=True):
        torch.testing.assert_close(actual, method.originals[name] - 0.1 * gradient)


def test_returns_to_the_source_when_the_loss_collapses():
    method = start("sar", reset_below=10.0, lr=0.1)
    source = weights(method)
    feed(method, [0, 1])
    torch.testing.assert_close(weights(method), source, atol=0, rtol=0)
    assert method.signals() == {"recoveries": 2} and not method.optimizer.state


def test_leaves_the_top_stage_alone():
    parts = OrderedDict(layer3=Block(3, 4, 2), layer4=Block(4, 4, 2), pool=nn.AdaptiveAvgPool2d(1), flat=nn.Flatten())
    model = nn.Sequential(parts).append(nn.Linear(4, 2))
    assert set(build_method("sar", ImageClassifier(model)).trained) == {"layer3.1.weight", "layer3.1.bias"}


@pytest.mark.parametrize(("size", "lr"), [(64, 2.5e-4), (32, 2.5e-4), (8, 2.5e-4 / 4), (1, 2.5e-4 / 16)])
def test_a_small_batch_gets_the_authors_learning_rate(size, lr):
    method = start("sar", lr=2.5e-4)
    for _ in range(2):
        feed(method, [0, 1], size)
        assert method.optimizer.param_groups[0]["lr"] == pytest.approx(lr)
        method.reset()
