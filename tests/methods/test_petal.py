import torch

from gold_seg.methods.registry import build_method
from tests.methods.helpers import assert_descended, batch, plain_twin, sgd, soft_cross_entropy, start, tiny_network


def flat(tensors):
    return torch.cat([each.flatten() for each in tensors])


def test_restores_the_weights_of_least_fisher_information():
    method, twin = start("petal", anchor_confidence=1.0, restore=0.3, **sgd()), plain_twin()
    images = batch(method.network)
    loss = soft_cross_entropy(twin(images), method.step(images)).mean()
    gradient = flat(torch.autograd.grad(loss, list(twin.parameters())))
    step = flat(twin.parameters()) - flat(method.trained.values())
    expected = 0.1 * gradient * (gradient.square() >= gradient.square().quantile(0.3))
    torch.testing.assert_close(step, expected, atol=1e-5, rtol=1e-3)


def test_the_prior_pulls_by_the_inverse_of_each_weights_variance():
    method, twin = start("petal", anchor_confidence=1.0, restore=0.0, prior_weight=1e-5, **sgd()), plain_twin()
    assert max(each.max() for each in method.variances.values()) > 1e-6
    torch.testing.assert_close(method.trained, dict(twin.named_parameters()), atol=0, rtol=0)
    prior = 0
    for name, parameter in twin.named_parameters():
        parameter.data += 0.01
        method.trained[name].data += 0.01
        prior = prior + ((parameter - method.originals[name]) ** 2 / (method.variances[name] + 1e-6)).sum() / 2
    images = batch(method.network)
    assert_descended(method, twin, soft_cross_entropy(twin(images), method.step(images)).mean() + 1e-5 * prior, 0.1)


def test_says_when_it_has_no_prior(caplog):
    assert not build_method("petal", tiny_network()).variances and "drops its prior" in caplog.text
