import math

import pytest
import torch

from tests.methods.helpers import batch, entropies, feed, plain_twin, start, watch_inputs


def rows(*values):
    marks = torch.tensor(values)
    return {"pixels": marks.view(-1, 1, 1, 1), "labels": (10 * marks).round().long(), "entropies": marks}


def test_keeps_the_sure_images_and_replays_them():
    method = start("obao", buffer_size=100, replay_batch=100)
    images = batch(method.network)
    logits = plain_twin()(images)
    sure = entropies(logits) < 0.5 * math.log(4)
    method.step(images)
    assert 0 < sure.sum() < 8 and torch.equal(method.buffer["labels"], logits[sure].argmax(1))
    seen = watch_inputs(method)
    feed(method, [1])
    torch.testing.assert_close(seen[-1].sum(0), images[sure].sum(0))
    assert "4.weight" not in method.trained


def test_a_full_buffer_gives_up_its_least_sure_images():
    method = start("obao", buffer_size=3)
    method.store(rows(0.1, 0.9))
    method.store(rows(0.5, 0.2))
    assert method.buffer["labels"].tolist() == [1, 2, 5]
    method.store(rows(0.3, 0.4))
    assert method.buffer["labels"].tolist() == [1, 4, 3]
    assert torch.equal(method.buffer["pixels"].flatten(), method.buffer["entropies"])


def test_the_relation_loss_sees_only_the_angles_between_classes():
    method = start("obao")
    method.directions, labels = torch.eye(8)[:4], torch.tensor([3, 0, 0, 1])
    turned = 3 * method.directions[labels] @ torch.linalg.qr(torch.randn(8, 8)).Q
    assert method.relation_loss(turned, labels).item() == pytest.approx(-1)
    assert method.relation_loss(torch.ones(4, 8), labels).item() == pytest.approx(-(3**-0.5))
