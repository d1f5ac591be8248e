import math

import torch

from gold_seg.methods.deyo import shuffle_patches
from tests.methods.helpers import assert_descended, batch, entropies, plain_twin, sgd, start, watch_inputs


def test_learns_from_the_sure_samples_that_depend_on_their_shape():
    method, twin = start("deyo", least_drop=0.0, **sgd()), plain_twin()
    images, seen = batch(method.network, size=32), watch_inputs(method)
    method.step(images)
    logits = twin(images)
    logits = logits[entropies(logits) < 0.5 * math.log(4)]
    drops = (logits.softmax(1) - twin(seen[1]).softmax(1))[range(len(logits)), logits.argmax(1)].detach()
    weights = 1 / (entropies(logits).detach() - 0.4 * math.log(4)).exp() + drops.exp()
    assert 0 < (drops > 0).sum() < len(logits) < 32
    assert_descended(method, twin, (weights * entropies(logits))[drops > 0].mean(), 0.1)


def test_patches_move_whole():
    images = torch.arange(16.0).view(1, 1, 4, 4).repeat_interleave(2, 2).repeat_interleave(3, 3).expand(2, 3, 8, 12)
    shuffled = shuffle_patches(images, 4)
    corners = shuffled[:, :, ::2, ::3]
    assert torch.equal(shuffled, corners.repeat_interleave(2, 2).repeat_interleave(3, 3))
    assert corners[0, 0].flatten().sort().values.tolist() == list(range(16)) and not torch.equal(*corners)
    assert shuffle_patches(torch.rand(1, 3, 9, 3), 4).shape == (1, 3, 9, 3)
