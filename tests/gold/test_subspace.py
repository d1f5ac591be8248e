import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from gold_seg.core.classifier import LAYERS, Classifier, SummedConvs, by_class
from gold_seg.gold.adapter import SubspaceAdapter
from gold_seg.gold.agop import AutogradAgop, LinearAgop
from gold_seg.gold.subspace import GoldenSubspace, SubspaceSettings

seeds, classes, widths = st.integers(0, 2**31), st.integers(2, 6), st.integers(7, 16)
kinds = st.sampled_from(["linear", "pointwise", "dilated"])


def build(kind, classes, width, seed):
    torch.manual_seed(seed)
    if kind == "linear":
        return Classifier(nn.Linear(width, classes), classes, width), 4 * torch.randn(40, width)
    convs = [nn.Conv2d(width, classes, 3, padding=rate, dilation=rate) for rate in (1, 2)]
    module = nn.Conv2d(width, classes, 1) if kind == "pointwise" else SummedConvs(convs)
    return Classifier(module, classes, width), 4 * torch.randn(2, width, 5, 6)


def random_adapter(width, rank, full):
    adapter = SubspaceAdapter(torch.linalg.qr(torch.randn(width, rank)).Q, full)
    nn.init.normal_(adapter.scale)
    return adapter


@given(kinds, classes, widths, seeds, st.booleans())
def test_zero_scale_is_the_identity(kind, classes, width, seed, full):
    classifier, features = build(kind, classes, width, seed)
    adapter = GoldenSubspace(classifier, SubspaceSettings(), 5, full).adapter
    assert torch.equal(adapter(features), features)
    assert_close(classifier(adapter(features)), classifier.module(features))


@given(kinds, classes, widths, seeds, st.booleans())
def test_the_fold_equals_the_adapter(kind, classes, width, seed, full):
    classifier, features = build(kind, classes, width, seed)
    adapter = random_adapter(width, 4, full)
    folded = copy.deepcopy(classifier.module)
    for layer in folded.modules():
        if isinstance(layer, LAYERS):
            layer.weight.data = by_class(layer, adapter.fold(by_class(layer, layer.weight)))
    assert_close(folded(features), classifier.module(adapter(features)), atol=1e-4, rtol=1e-4)


@given(widths, seeds)
def test_the_adapter_is_the_papers_equation(width, seed):
    torch.manual_seed(seed)
    adapter, feature = random_adapter(width, 4, False), torch.randn(width)
    assert_close(adapter(feature[None])[0], feature + adapter.basis @ (adapter.scale * (adapter.basis.T @ feature)))


@given(st.sampled_from(["linear", "pointwise"]), classes, widths, seeds, st.floats(0, 0.6))
def test_the_closed_form_equals_autograd(kind, classes, width, seed, confidence):
    classifier, features = build(kind, classes, width, seed)
    closed, autograd = LinearAgop(classifier, 0.3, confidence), AutogradAgop(classifier, 0.3, confidence)
    weight = classifier.module.weight.detach().flatten(1)
    autograd.gram = weight.T @ weight
    for batch in (features, -features):
        closed.update(batch, classifier(batch), classifier(batch))
        autograd.update(batch, classifier(batch), classifier(batch))
    assert_close(closed.matrix(), autograd.matrix())


def test_dilated_classifiers_start_at_the_sum_over_taps():
    classifier, _ = build("dilated", 3, 8, 0)
    expected = sum(torch.einsum("clhw,cmhw->lm", conv.weight, conv.weight) for conv in classifier.module)
    assert_close(LinearAgop(classifier, 0.1, 0.8).matrix(), expected)


@pytest.mark.parametrize("estimator", [LinearAgop, AutogradAgop])
def test_no_confident_sample_leaves_the_agop(estimator):
    classifier, features = build("linear", 4, 8, 0)
    agop = estimator(classifier, 0.5, 0.9)
    agop.update(features, 100 * classifier(features), classifier(features))
    before = agop.matrix().clone()
    agop.update(features, torch.zeros(len(features), 4), classifier(features))
    assert before.any() and torch.equal(agop.matrix(), before)


@given(kinds, classes, widths, seeds, st.integers(1, 20))
def test_the_basis_stays_an_orthonormal_eigenbasis(kind, classes, width, seed, rank):
    classifier, features = build(kind, classes, width, seed)
    subspace = GoldenSubspace(classifier, SubspaceSettings(confidence=0.3, agop_rate=0.5, refresh_every=1), rank)
    for _ in range(3):
        features = features.roll(1, 1)
        subspace.observe(features, classifier(features))
        basis, gram = subspace.adapter.basis, subspace.agop.matrix()
        assert_close(basis.T @ basis, torch.eye(min(rank, width)))
        assert_close(gram @ basis, basis * subspace.spectrum)
        assert_close(subspace.spectrum, torch.linalg.eigvalsh(gram).flip(0)[:rank])


@given(widths, seeds)
def test_a_refresh_keeps_the_adapters_meaning(width, seed):
    torch.manual_seed(seed)
    features, swap = torch.randn(9, width), -torch.eye(4)[torch.randperm(4)]
    for full, change in ((False, swap), (True, torch.linalg.qr(torch.randn(4, 4)).Q)):
        adapter = random_adapter(width, 4, full)
        before = adapter(features)
        adapter.rebase(adapter.basis @ change)
        assert_close(adapter(features), before, atol=1e-4, rtol=1e-4)


@given(classes, widths, seeds)
def test_the_least_norm_change_lies_in_the_subspace(classes, width, seed):
    classifier, _ = build("linear", classes, width, seed)
    weight, wanted = classifier.module.weight.detach(), torch.randn(classes)
    basis = GoldenSubspace(classifier, SubspaceSettings(), classes).adapter.basis
    inside = basis @ torch.linalg.solve(weight @ basis, wanted)
    assert_close(inside, torch.linalg.pinv(weight) @ wanted, atol=1e-3, rtol=1e-3)
    other = torch.randn(width)
    other = inside + other - basis @ (basis.T @ other)
    assert_close(weight @ other, wanted, atol=1e-3, rtol=1e-3)
    assert other.norm() >= inside.norm()


def test_a_classifier_that_is_not_linear_gets_its_basis_from_the_first_batch():
    torch.manual_seed(0)
    module = nn.Sequential(nn.Conv2d(8, 2, 1), nn.Tanh(), nn.Conv2d(2, 3, 1))
    classifier, features = Classifier(module, 3, 8), torch.randn(1, 8, 6, 6)
    subspace = GoldenSubspace(classifier, SubspaceSettings(confidence=0.0), 2)
    subspace.observe(features, classifier(features))
    # Every gradient is a mix of the first layer's two rows.
    rows, basis = module[0].weight.flatten(1), subspace.adapter.basis
    assert_close(rows @ basis @ basis.T, rows, atol=1e-4, rtol=1e-4)
