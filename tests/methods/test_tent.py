import pytest

from tests.methods.helpers import assert_descended, batch, entropies, plain_twin, sgd, start


@pytest.mark.parametrize("task", ["classification", "segmentation"])
def test_descends_the_entropy_through_the_norm_layers(task):
    method, twin = start("tent", task, **sgd()), plain_twin(task)
    images = batch(method.network)
    method.step(images)
    assert set(method.trained) == {"0.1.weight", "0.1.bias", "1.1.weight", "1.1.bias"}
    assert_descended(method, twin, entropies(twin(images)).mean(), 0.1)
