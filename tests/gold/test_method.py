import torch
import torch.nn.functional as F

from gold_seg.gold import method as gold_paper
from tests.methods.helpers import assert_descended, batch, plain_twin, sgd, soft_cross_entropy, start


def test_one_step_follows_the_papers_equations(monkeypatch):
    monkeypatch.setattr(gold_paper, "coin", lambda: True)
    monkeypatch.setattr(gold_paper, "blur_and_noise", lambda pixels: pixels)
    method, twin = start("gold-paper", confidence=0.0, **sgd()), plain_twin()
    images, basis = batch(method.network), method.adapter.basis
    scale = torch.zeros(basis.shape[1], requires_grad=True)
    features = [twin[:-1](view) for view in (images, images.flip(3))]
    teacher = twin[-1](features[0]).detach()
    adapted = [each + (scale * (each @ basis)) @ basis.T for each in features]
    cosines = [F.cosine_similarity(each[:, None], method.anchors, dim=2) for each in adapted]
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
