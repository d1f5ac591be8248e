import pytest
import torch
import torch.nn.functional as F

from tests.methods.helpers import batch, plain_twin, start


@pytest.mark.parametrize("affinity", ["rbf", "knn", "linear"])
def test_ends_where_its_objective_is_stationary(affinity):
    method, twin = start("lame", affinity=affinity, neighbours=3), plain_twin().eval()
    images = batch(method.network)
    features, shares = F.normalize(twin[:-1](images)), method.step(images).softmax(1)
    distances = (features[:, None] - features).norm(dim=2)
    ranks = distances.argsort(1).argsort(1)
    weights = {
        "rbf": (-distances.square() / (2 * distances[ranks == 2].mean() ** 2)).exp(),
        "knn": ((ranks > 0) & (ranks <= 3)).float(),
        "linear": features @ features.T,
    }[affinity]
    torch.testing.assert_close(shares, (twin(images) + weights @ shares).softmax(1), atol=1e-4, rtol=0)
    assert not torch.allclose(shares, twin(images).softmax(1), atol=0.05)
