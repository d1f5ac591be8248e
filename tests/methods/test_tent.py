import pytest
import torch

from tests.methods.helpers import assert_descended, batch, entropies, plain_twin, sgd, start, watch_inputs


@pytest.mark.parametrize("task", ["classification", "segmentation"])
def test_descends_the_entropy_through_the_norm_layers(task):
    method, twin = start("tent", task, **sgd()), plain_twin(task)
    images = batch(method.network)
    method.step(images)
    assert set(method.trained) == {"0.1.weight", "0.1.bias", "1.1.weight", "1.1.bias"}
    assert_descended(method, twin, entropies(twin(images)).mean(), 0.1)


@pytest.mark.parametrize("forget", [False, True])
def test_steps_on_crops_and_then_predicts_the_frame(forget):
    method = start("tent", "segmentation", crops=2, crop_size=(8, 64), forget=forget, **sgd())
    images, seen, twin = batch(method.network, size=1), watch_inputs(method), plain_twin("segmentation")
    prediction, crops = method.step(images), seen[0]
    assert crops.shape == (2, 3, 8, 16)
    assert all(any(torch.equal(crop, images[0, :, top : top + 8]) for top in range(9)) for crop in crops)
    entropies(twin(crops)).mean().backward()
    torch.optim.SGD(map(twin.get_parameter, method.trained), 0.1).step()
    torch.testing.assert_close(prediction, twin(images), atol=1e-4, rtol=1e-4)
    assert all(torch.equal(method.trained[name], each) for name, each in method.originals.items()) == forget
