import pytest
import torch
import torch.nn.functional as F
from torch import nn

from gold_seg.methods.vida import adapted_layers
from tests.methods.helpers import batch, feed, plain_twin, start, watch_inputs


def test_merged_weights_equal_two_branches_beside_the_layer():
    method = start("vida")
    layer, images, (low, high) = method.layers[0], batch(method.network), (method.low[0], method.high[0])
    nn.init.normal_(low.up), nn.init.normal_(high.up)

    def branch(each):
        return F.conv2d(F.conv2d(images, each.down.view(-1, 3, 3, 3), None, 2, 1), each.up[..., None, None])

    expected = layer(images) + 0.7 * branch(low) + 1.3 * branch(high)
    with method.merged(0.3):
        torch.testing.assert_close(layer(images), expected, atol=1e-4, rtol=1e-4)
    assert (len(low.down), len(high.down)) == (1, 4)


@pytest.mark.parametrize(("threshold", "sign"), [(0.0, 1), (100.0, -1)])
def test_uncertainty_tilts_toward_the_high_rank_and_certainty_toward_the_low(threshold, sign):
    method, twin = start("vida", views=3, threshold=threshold), plain_twin()
    seen = watch_inputs(method)
    feed(method, [0])
    spread = torch.stack([twin(view) for view in seen[:3]]).var(0).mean().item()
    assert method.tilt == pytest.approx(sign * 0.1 * spread, rel=1e-3)


def test_the_adapters_learn():
    method = start("vida")
    method.trained["0.0.weight"].data *= -1
    feed(method, [0])
    assert all(branch.up.abs().max() > 0 for branch in [*method.low, *method.high])


def test_a_transformer_is_adapted_in_its_attention():
    class Attention(nn.Sequential):
        pass

    model = nn.Sequential(nn.Conv2d(3, 4, 4), Attention(nn.Linear(4, 12), nn.Linear(4, 4)), nn.Linear(4, 4))
    assert adapted_layers(model) == list(model[1])
