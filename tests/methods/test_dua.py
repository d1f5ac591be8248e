import pytest
import torch

from tests.methods.helpers import batch, plain_twin, start, watch_inputs


@pytest.mark.parametrize("views", [0, 5])
def test_is_batch_norm_in_training_with_a_decaying_momentum(views):
    method, twin, momentum = start("dua", views=views), plain_twin(), 0.1
    seen = watch_inputs(method)
    for seed in range(4):
        images = batch(method.network, seed)
        torch.testing.assert_close(method.step(images), twin.eval()(images), atol=1e-4, rtol=1e-4)
        momentum *= 0.94
        twin[0][1].momentum = twin[1][1].momentum = momentum + 0.005
        twin.train()(seen[-1])
        assert len(seen[-1]) == (views or 8) and torch.equal(seen[-1], images) == (not views)
