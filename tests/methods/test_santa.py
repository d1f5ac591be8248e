import copy

import torch
import torch.nn.functional as F

from tests.methods.helpers import assert_descended, batch, plain_twin, sgd, soft_cross_entropy, start, watch_inputs


def test_anchors_both_views_to_the_source_model_and_aligns_them_with_the_nearest_prototype():
    method, twin = start("santa", **sgd()), plain_twin()
    images, seen, contrast = batch(method.network), watch_inputs(method), copy.deepcopy(method.contrast)
    method.step(images)

    features = [twin[:-1](images), twin[:-1](seen[1])]
    anchor = twin(images).detach()
    anchoring = sum(soft_cross_entropy(anchor, twin[-1](each)).mean() for each in features) / 2
    nearest = F.cosine_similarity(features[0][:, None], contrast.prototypes[None], dim=2).argmax(1)
    points = F.normalize(contrast.projector(torch.cat([contrast.prototypes[nearest], *features])))
    scores = points @ points.T / 0.1 - 1e9 * torch.eye(24)
    alignment = sum(F.cross_entropy(scores, (torch.arange(24) + shift) % 24) for shift in (8, 16)) / 2
    assert len(method.trained) == 4
    assert_descended(method, twin, anchoring + alignment, 0.1)


def test_the_anchor_stays_the_source_model():
    method, outputs = start("santa", lr=0.1), []
    images = batch(method.network)
    method.step(images)
    method.network.model.register_forward_hook(lambda *call: outputs.append(call[2]))
    method.step(images)
    torch.testing.assert_close(outputs[2], plain_twin()(images))
    assert not torch.allclose(outputs[0], outputs[2], atol=0.01)
