import math

import pytest
import torch
import torch.nn.functional as F

from gold_seg.methods.registry import build_method
from tests.methods.helpers import (
    assert_descended,
    batch,
    entropies,
    feed,
    plain_twin,
    sgd,
    start,
    tiny_network,
    tiny_source,
    weights,
)


@pytest.mark.parametrize("task", ["classification", "segmentation"])
def test_learns_from_reliable_samples_by_their_certainty(task):
    method, twin, margin = start("eata", task, **sgd()), plain_twin(task), 0.4 * math.log(4)
    images = batch(method.network)
    method.step(images)
    every = entropies(twin(images))
    reliable = every[every < margin]
    assert 0 < len(reliable) < every.numel()
    assert_descended(method, twin, (reliable / (reliable.detach() - margin).exp()).mean(), 0.1)


def test_passes_over_samples_like_those_it_has_learned_from():
    method = start("eata", redundancy_margin=0.0)
    feed(method, [0])
    before = weights(method)
    feed(method, [1])
    torch.testing.assert_close(weights(method), before, atol=0, rtol=0)


def test_the_fisher_term_pulls_by_the_squared_source_gradient():
    settings = dict(fisher_images=16, source_batch=16, redundancy_margin=1.0, **sgd())
    held, free = start("eata", fisher_weight=50.0, **settings), start("eata", fisher_weight=0.0, **settings)
    twin = plain_twin()
    logits = twin(tiny_source(held.network).images.load(range(16))[0])
    F.cross_entropy(logits, logits.argmax(1)).backward()
    feed(held, [0])
    first = weights(held)
    feed(held, [1]), feed(free, [0, 1])
    for name, actual in held.trained.items():
        source = twin.get_parameter(name)
        pull = 0.1 * 50 * 2 * source.grad.square() * (first[name] - source)
        assert pull.abs().max() > 1e-4
        torch.testing.assert_close(actual, free.trained[name] - pull)


def test_says_that_it_drops_the_fisher_term_without_source_images(caplog):
    build_method("eata", tiny_network("segmentation"))
    assert "drops its Fisher term" in caplog.text
