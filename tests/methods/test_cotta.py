import pytest
import torch

from tests.methods.helpers import batch, feed, plain_twin, start, watch_inputs


def test_averages_the_teacher_over_views_only_when_the_source_is_unsure():
    sure, unsure, twin = start("cotta", anchor_confidence=0.0), start("cotta", anchor_confidence=1.0), plain_twin()
    images, seen = batch(sure.network), watch_inputs(unsure)
    torch.testing.assert_close(sure.step(images), twin(images))
    prediction = unsure.step(images)
    views = [each for each in seen if not torch.equal(each, images)]
    assert len(views) == 2
    torch.testing.assert_close(prediction, (twin(views[0]) + twin(views[1])) / 2)


def test_the_teacher_trails_the_student():
    method = start("cotta", anchor_confidence=1.0, restore=0.0, teacher_momentum=0.75, lr=0.1)
    feed(method, [0])
    for (name, student), teacher in zip(method.trained.items(), method.teacher.values, strict=True):
        torch.testing.assert_close(teacher, 0.75 * method.originals[name] + 0.25 * student)


def test_restores_a_share_of_the_weights():
    method = start("cotta", anchor_confidence=1.0, restore=0.3)
    feed(method, [0])
    restored = torch.cat([(value == method.originals[name]).flatten() for name, value in method.trained.items()])
    assert restored.float().mean().item() == pytest.approx(0.3, abs=0.06)
