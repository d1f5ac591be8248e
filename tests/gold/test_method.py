import copy

import pytest
import torch
import torch.nn.functional as F

from gold_seg.gold import method as gold_paper
from gold_seg.methods.registry import build_method
from gold_seg.methods.source_data import Source
from gold_seg.models.segmentation.mmseg_segmentor import Segmentor
from tests.methods.helpers import assert_descended, batch, plain_twin, sgd, soft_cross_entropy, start
from tests.mmseg_models import foggy_samples, street_model


def test_one_step_follows_the_papers_equations(monkeypatch):
    monkeypatch.setattr(gold_paper, "coin", lambda: True)
    monkeypatch.setattr(gold_paper, "blur_and_noise", lambda pixels, _: pixels)
    method, twin = start("gold-paper", confidence=0.0, **sgd()), plain_twin()
    images, basis = batch(method.network), method.adapter.basis
    scale = torch.zeros(basis.shape[1], requires_grad=True)
    features = [twin[:-1](view) for view in (images, images.flip(3))]
    teacher = twin[-1](features[0]).detach()
    adapted = [each + (scale * (each @ basis)) @ basis.T for each in features]
    cosines = [F.cosine_similarity(each[:, None], method.anchors, dim=2) for each in features]
    loss = 0
    for logits, similarity in zip(map(twin[-1], adapted), cosines, strict=True):
        symmetric = (soft_cross_entropy(logits, teacher) + soft_cross_entropy(teacher, logits)).mean() / 2
        loss = loss + (symmetric + F.cross_entropy(similarity / 0.1, cosines[0].argmax(1))) / 2
    (gradient,) = torch.autograd.grad(loss, scale, retain_graph=True)

    method.step(images)
    assert_descended(method, twin, loss, 0.1)
    torch.testing.assert_close(method.adapter.scale, -0.1 * gradient)
    weight = twin[-1].weight.detach()
    rows = weight[teacher.argmax(1)]
    torch.testing.assert_close(method.subspace.agop.matrix(), 0.9 * weight.T @ weight + 0.1 * rows.T @ rows / len(rows))


def features_of(model, images):
    found = []
    hook = model.decode_head.conv_seg.register_forward_pre_hook(lambda _, given: found.append(given[0]))
    model.decode_head(model.backbone(images))
    hook.remove()
    return found[0].movedim(1, -1)


def symmetric(logits, target):
    both = logits.softmax(-1) * target.log_softmax(-1) + target.softmax(-1) * logits.log_softmax(-1)
    return -both.sum(-1).mean() / 2


@pytest.mark.slow
def test_six_steps_on_an_mmseg_head_follow_the_papers_equations(monkeypatch):
    """The view is the mirror image. The teacher and the AGOP move fast, so that a fault in either shows."""
    monkeypatch.setattr(gold_paper, "coin", lambda: True)
    monkeypatch.setattr(gold_paper, "blur_and_noise", lambda pixels, _: pixels)
    network, student = Segmentor(street_model()), street_model().requires_grad_(False)
    prototypes = torch.randn(14, network.classifier.width, generator=torch.Generator().manual_seed(0))
    settings = dict(rank=8, crop=1.0, refresh_every=2, agop_rate=0.5, teacher_momentum=0.7, lr=0.01)
    method = build_method("gold-paper", network, Source(prototypes=prototypes), **settings)

    norms = [each.train() for each in student.modules() if hasattr(each, "running_mean")]
    teacher = copy.deepcopy(student)
    scale, classifier = torch.zeros(8, requires_grad=True), student.decode_head.conv_seg
    trained = [each.requires_grad_() for norm in norms for each in (norm.weight, norm.bias)]
    optimizer, weight = torch.optim.Adam([*trained, scale], 0.01), classifier.weight.flatten(1)
    agop, basis = weight.T @ weight, method.adapter.basis.clone()
    torch.testing.assert_close((torch.linalg.eigh(agop)[1].flip(1)[:, :8] * basis).sum(0).abs(), torch.ones(8))

    def head(features):
        return features @ weight.T + classifier.bias

    for step, (frame, _) in enumerate(foggy_samples(6), 1):
        images = network.from_pixels(torch.from_numpy(frame[::2, ::2].copy()).permute(2, 0, 1)[None] / 255)
        features = [features_of(student, images), features_of(student, images.flip(3)).flip(2)]
        logits = [head(each + (each @ basis * scale) @ basis.T) for each in features]
        torch.testing.assert_close(method.step(images).movedim(1, -1), logits[0], atol=0.02, rtol=2e-3)

        target = head(features_of(teacher, images))
        cosines = [F.cosine_similarity(each.flatten(0, 2)[:, None], prototypes, dim=2) for each in features]
        loss = sum(symmetric(each, target) for each in logits) / 2
        loss = loss + sum(F.cross_entropy(each / 0.1, cosines[0].argmax(1)) for each in cosines) / 2
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        for average, own in zip(teacher.parameters(), student.parameters(), strict=True):
            average.lerp_(own.detach(), 0.3)

        confident = features[0].detach()[logits[0].softmax(-1).amax(-1) >= 0.8].requires_grad_()
        assert 0 < len(confident) < logits[0][..., 0].numel()
        (gradients,) = torch.autograd.grad(head(confident).amax(1).sum(), confident)
        agop = 0.5 * agop + 0.5 * gradients.T @ gradients / len(gradients)
        if step % 2 == 0:
            fresh = torch.linalg.eigh(agop)[1].flip(1)[:, :8]
            scale.data, basis = (fresh.T @ basis).square() @ scale.data, fresh
    torch.testing.assert_close(method.subspace.agop.matrix(), agop, atol=2e-3, rtol=0)
    torch.testing.assert_close(method.adapter.scale, scale, atol=1e-3, rtol=0)
    assert scale.abs().max() > 0.02
