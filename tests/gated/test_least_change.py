import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from gold_seg.core.classifier import as_samples, pixel_classifier
from gold_seg.gated import least_change
from gold_seg.gated.least_change import LeastChangeAdapter

LAYERS = (lambda: nn.Conv2d(9, 3, 1), lambda: nn.Conv2d(9, 3, 3, padding=1), lambda: nn.ConvTranspose2d(9, 3, 2, 2))


def adapter_for(layer):
    return LeastChangeAdapter(pixel_classifier(layer), torch.eye(9, 2))


@given(st.integers(0, 1000))
def test_the_logits_change_by_the_ridge_regression_that_autograd_finds(seed):
    torch.manual_seed(seed)
    adapter, features, residual = adapter_for(LAYERS[0]()), torch.randn(1, 9, 6, 7), torch.randn(1, 3, 6, 7)
    adapter.observe(features, residual, torch.ones(3))
    samples, down = as_samples(features), adapter.down.clone().requires_grad_()
    error = (samples @ down.T - least_change.STEP * as_samples(residual)).square().sum(1).mean()
    (error + least_change.RIDGE * samples.square().mean() * down.square().sum()).backward()
    assert down.grad.abs().max() < 1e-4
    change = adapter.classifier(features, adapter) - adapter.classifier(features)
    assert_close(as_samples(change), samples @ adapter.down.T, atol=5e-3, rtol=5e-3)
    assert_close(adapter.up, torch.linalg.pinv(adapter.classifier.rows()[:, 0]), atol=5e-3, rtol=5e-3)


@pytest.mark.parametrize("layer", LAYERS)
def test_the_adapter_folds_and_gives_the_weighted_least_squares_change(layer):
    torch.manual_seed(0)
    layer, weights, features = layer(), torch.tensor([1.0, 0.2, 0.05]), torch.randn(1, 9, 5, 5)
    adapter = adapter_for(layer)
    adapter.observe(features, torch.randn(1, 3, 5, 5), weights)
    assert_close(adapter.classifier(features, adapter), layer(adapter(features)), atol=1e-4, rtol=1e-4)
    wanted = torch.tensor([1.0, -2.0, 1.0])
    step = (adapter.up @ wanted).requires_grad_()
    change = layer(step.view(1, 9, 1, 1).expand(1, 9, 3, 3)) - layer.bias[:, None, None]
    inner = change[0] if isinstance(layer, nn.ConvTranspose2d) else change[0, :, 1:2, 1:2]
    (weights * (inner.movedim(0, -1) - wanted).square()).mean().backward()
    assert step.grad.abs().max() < 1e-3


def test_a_frame_that_overflows_is_left_out():
    adapter = adapter_for(LAYERS[0]())
    adapter.observe(torch.full((1, 9, 2, 2), 1e30), torch.ones(1, 3, 2, 2), torch.ones(3))
    assert not adapter.gram.any() and not adapter.down.any()
