import pytest
import torch

from tests.methods.helpers import (
    assert_descended,
    batch,
    feed,
    plain_twin,
    sgd,
    soft_cross_entropy,
    start,
    watch_inputs,
)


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


def test_the_symmetric_loss_is_half_of_each_direction():
    method, twin = start("cotta", anchor_confidence=1.0, restore=0.0, symmetric=True, **sgd()), plain_twin()
    images = batch(method.network)
    target, logits = method.step(images), twin(images)
    loss = (soft_cross_entropy(logits, target) + soft_cross_entropy(target, logits)).mean() / 2
    assert_descended(method, twin, loss, 0.1)


def test_per_pixel_only_unsure_pixels_come_from_views_and_the_labels_are_hard():
    settings = dict(per_pixel=True, anchor_confidence=0.69, norm_share=0.0, restore=0.0, scales=(1.0,))
    method, twin = start("cotta", "segmentation", **settings, **sgd()), plain_twin("segmentation").eval()
    images = 4 * torch.randn(1, 3, 64, 64, generator=torch.Generator().manual_seed(0))
    plain, mirrored = twin(images).softmax(1), twin(images.flip(3)).flip(3).softmax(1)
    sure = plain.amax(1, keepdim=True) > 0.69
    expected = torch.where(sure, plain, (plain + mirrored) / 2)
    assert 0.1 < sure.float().mean() < 0.9
    torch.testing.assert_close(method.step(images).softmax(1), expected, atol=1e-4, rtol=1e-4)
    assert_descended(method, twin, torch.nn.functional.cross_entropy(twin(images), expected.argmax(1)), 0.1)


def test_with_crops_the_updated_teacher_predicts_the_frame():
    method = start("cotta", "segmentation", crops=2, crop_size=(8, 8), anchor_confidence=1.0, teacher_momentum=0.5)
    images, seen = batch(method.network, size=1), watch_inputs(method)
    prediction = method.step(images)
    assert [len(each) for each in seen] == [2] * (len(seen) - 1) + [1]
    assert torch.equal(prediction, method.predict(images))
