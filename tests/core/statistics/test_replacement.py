import copy

import pytest
import torch
from timm.layers import BatchNormAct2d
from torch import nn
from torch.testing import assert_close

from gold_seg.core.normalization import BatchStatistics, BlendedStatistics
from gold_seg.core.statistics.layers import NormLayer
from gold_seg.core.statistics.replacement import Replacement, replaced_statistics

kinds = pytest.mark.parametrize("kind", [nn.BatchNorm2d, nn.SyncBatchNorm, BatchNormAct2d])


def maps():
    return (2 + 3 * torch.randn(4, 3, 5, 5, generator=torch.Generator().manual_seed(0))).requires_grad_()


def with_gradient(outputs, inputs):
    return outputs, torch.autograd.grad(outputs.sin().sum(), inputs)


@kinds
def test_batch_statistics_are_training_mode_and_leave_the_layer_as_it_was(kind):
    layer, inputs = kind(3).eval(), maps()
    untouched = copy.deepcopy(layer)
    wanted = with_gradient(copy.deepcopy(layer).train()(inputs), inputs)
    statistics = BatchStatistics(layer)
    assert_close(with_gradient(layer(inputs), inputs), wanted)
    statistics.remove()
    assert_close(layer.state_dict(), untouched.state_dict())
    assert torch.equal(layer(inputs), untouched(inputs)) and vars(layer).keys() == vars(untouched).keys()


@kinds
def test_gradients_flow_through_moments_that_ask_for_them(kind):
    layer, inputs = kind(3).eval(), maps()
    wanted = with_gradient(copy.deepcopy(layer).train()(inputs), inputs)
    variance, mean = torch.var_mean(inputs, (0, 2, 3), correction=0)
    with replaced_statistics([NormLayer("", layer)], lambda *_: Replacement((mean, variance))):
        assert_close(with_gradient(layer(inputs), inputs), wanted)


def test_applied_statistics_take_the_place_of_installed_ones_even_where_they_choose_none():
    layer, inputs = nn.BatchNorm2d(3).eval(), maps()
    plain, none = layer(inputs), BlendedStatistics(layer, 0.0)
    none.remove()
    BatchStatistics(layer)
    with none.applied():
        assert torch.equal(layer(inputs), plain)
    assert layer(inputs).mean().abs() < 1e-5


def test_a_layers_further_arguments_reach_it():
    class Conditional(nn.BatchNorm2d):
        def forward(self, inputs, scale, *, shift):
            return scale * super().forward(inputs) + shift

    layer = Conditional(3).eval()
    BatchStatistics(layer)
    assert_close(torch.std_mean(layer(maps(), 2, shift=5), correction=0), (torch.tensor(2.0), torch.tensor(5.0)))
