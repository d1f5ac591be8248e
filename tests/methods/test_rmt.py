import pytest
import torch
import torch.nn.functional as F
from torch.optim.optimizer import register_optimizer_step_pre_hook

from gold_seg.errors import UserError
from gold_seg.methods.registry import build_method
from tests.methods.helpers import (
    assert_descended,
    batch,
    feed,
    plain_twin,
    sgd,
    soft_cross_entropy,
    start,
    tiny_network,
    watch_inputs,
)


def test_descends_the_symmetric_loss_of_both_views_and_replays_the_source():
    method, twin = start("rmt", warm_up_images=0, contrastive_weight=0.0, **sgd()), plain_twin()
    images, seen = batch(method.network, size=16), watch_inputs(method)
    prediction = method.step(images)

    target, (source, labels) = twin(images).detach(), method.source.images.load(range(16))
    both = [twin(images), twin(seen[1])]
    loss = sum(soft_cross_entropy(each, target) + soft_cross_entropy(target, each) for each in both).mean() / 4
    assert_descended(method, twin, loss + F.cross_entropy(twin(source), labels), 0.1)
    torch.testing.assert_close(prediction, 2 * target)


def test_the_warm_up_raises_the_learning_rate_step_by_step():
    rates = []

    with register_optimizer_step_pre_hook(lambda optimizer, *_: rates.append(optimizer.param_groups[0]["lr"])):
        feed(start("rmt", lr=0.4, warm_up_images=32), [0])
    assert rates == pytest.approx([0.1, 0.2, 0.3, 0.4, 0.4])


def test_needs_source_images_only_for_replay_and_warm_up():
    with pytest.raises(UserError, match="--source"):
        build_method("rmt", tiny_network(), warm_up_images=0)
    method = build_method("rmt", tiny_network(), warm_up_images=0, replay_weight=0.0)
    assert feed(method, [0])[0].shape == (8, 4)
