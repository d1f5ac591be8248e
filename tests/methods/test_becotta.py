import torch
import torch.nn.functional as F
from torch import nn

from gold_seg.methods.becotta import BecottaSettings, Mixture
from tests.methods.helpers import batch, entropies, plain_twin, start


def test_each_image_gets_the_gated_sum_of_its_top_experts():
    mixture, tokens = Mixture(8, BecottaSettings()), torch.randn(3, 5, 8)
    nn.init.normal_(mixture.up), nn.init.normal_(mixture.shift)
    torch.manual_seed(0)
    gates = mixture.gates(tokens)
    assert (gates > 0).sum(1).tolist() == [3, 3, 3]
    torch.testing.assert_close(gates.sum(1), torch.ones(3))

    expected = tokens.clone()
    for index, rows in enumerate(torch.arange(12).split(2)):
        hidden = F.gelu(F.linear(tokens, mixture.down.weight[rows], mixture.down.bias[rows]))
        expected += gates[:, index, None, None] * (hidden @ mixture.up[rows] + mixture.shift[index])
    torch.manual_seed(0)
    torch.testing.assert_close(mixture(tokens), expected)


def test_starts_as_the_model_and_grows_surer_through_its_experts_and_routers_alone():
    method = start("becotta", lr=1e-2)
    images, router = batch(method.network), method.mixtures[0].router.weight.clone()
    first, *_, last = (method.step(images) for _ in range(8))
    torch.testing.assert_close(first, plain_twin()(images))
    reliable = entropies(first) < 0.4
    assert entropies(last)[reliable].mean() < 0.8 * entropies(first)[reliable].mean()
    assert len(method.mixtures) == 2 and not method.trained
    assert not torch.equal(method.mixtures[0].router.weight, router)
