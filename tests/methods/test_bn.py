import pytest
import torch

from tests.methods.helpers import batch, plain_twin, start, tiny_network


@pytest.mark.parametrize("task", ["classification", "segmentation"])
@pytest.mark.parametrize("name", ["source", "bn"])
def test_the_mirror_is_averaged_in(name, task):
    method, twin = start(name, task, mirror=True), plain_twin(task).train(name == "bn")
    images = batch(method.network)
    mirrored = twin(images.flip(3))
    expected = (twin(images) + (mirrored.flip(3) if task == "segmentation" else mirrored)) / 2
    torch.testing.assert_close(method.step(images), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("share", "rate", "momentum"), [(0.3, 1.0, 1.0), (1.0, 0.1, 0.1), (0.5, 0.01, None)])
def test_statistics_are_blended_and_averaged_as_batch_norm_would(share, rate, momentum):
    method = start("bn", norm_share=share, norm_rate=rate, norm_from_source=momentum is not None, mirror=True)
    convolution, layer, _ = tiny_network().model[0].train()
    layer.momentum = momentum
    for seed in range(3):
        method.step(images := batch(method.network, seed))
        layer(convolution(images))
    frozen = method.frozen_weights()
    torch.testing.assert_close(frozen["0.1.running_mean"], share * layer.running_mean)
    torch.testing.assert_close(frozen["0.1.running_var"], share * layer.running_var + 1 - share, atol=0, rtol=3e-3)
