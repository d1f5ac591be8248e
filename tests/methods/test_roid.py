import pytest
import torch
import torch.nn.functional as F

from tests.methods.helpers import (
    assert_descended,
    batch,
    entropies,
    plain_twin,
    sgd,
    soft_cross_entropy,
    start,
    watch_inputs,
)


def stretched(values):
    return (values - values.min()) / (values.max() - values.min())


@pytest.mark.parametrize("task", ["classification", "segmentation"])
def test_descends_the_weighted_losses_of_diverse_samples_and_falls_back_toward_the_source(task):
    method, twin = start("roid", task, source_momentum=0.5, **sgd()), plain_twin(task)
    images, seen = batch(method.network), watch_inputs(method)
    method.step(images)

    logits, view = (twin(each).movedim(1, -1).reshape(-1, 4) for each in seen)
    with torch.no_grad():
        diversity = stretched(1 - F.cosine_similarity(logits.softmax(1), torch.ones(1, 4)))
        kept = diversity >= diversity.mean()
        weight = (3 * diversity * stretched(-entropies(logits))).exp()[kept]
    view = view[kept] if task == "segmentation" else view
    shares = logits[kept].softmax(1).clamp(max=0.99)
    ratio = -(shares * (shares / (1 - shares) + 1e-5).log()).sum(1)
    consistency = (soft_cross_entropy(view, logits[kept]) + soft_cross_entropy(logits[kept], view)) / 2
    assert_descended(method, twin, (weight * (ratio + consistency)).sum() / len(logits), 0.5 * 0.1)


def test_the_prior_correction_favours_the_batchs_common_class():
    logits = torch.tensor([[5.0, 0, 0, 0]] * 7 + [[2.0, 2.1, 0, 0]])
    assert start("roid").corrected(logits).argmax(1).tolist() == [0] * 8
    assert start("roid", prior_correction=False).corrected(logits)[-1].argmax() == 1


def test_a_segmentation_view_keeps_every_pixel_in_place():
    method = start("roid", "segmentation")
    images, seen = torch.full((1, 3, 16, 16), 0.2), watch_inputs(method)
    images[..., 3, 12] = 0.8
    for _ in range(5):
        method.step(images)
    assert {each.sum(1).argmax().item() for each in seen} == {3 * 16 + 12}
