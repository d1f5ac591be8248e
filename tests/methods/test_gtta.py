import pytest
import torch
import torch.nn.functional as F

from gold_seg.errors import UserError
from gold_seg.methods.registry import build_method
from tests.methods.helpers import assert_descended, batch, plain_twin, sgd, start, tiny_network


def test_trains_on_mixed_source_images_and_then_on_its_sure_guesses():
    method, twin = start("gtta", **sgd()), plain_twin()
    images, (source, labels) = batch(method.network, size=16), method.source.images.load(range(16))
    method.step(images)

    shares = twin(images).softmax(1).detach()
    partners = images[(twin(source).softmax(1) @ shares.T).argmax(1)]
    F.cross_entropy(twin(2 / 3 * source + partners / 3), labels).backward()
    torch.optim.SGD(twin.parameters(), 0.1).step()
    confidence, guesses = shares.max(1)
    sure = confidence >= (0.9 * 0.9 + 0.1 * confidence.mean()).sqrt()
    assert 0 < sure.sum() < 16
    assert_descended(method, twin, F.cross_entropy(twin(images)[sure], guesses[sure]), 0.1)


def test_asks_for_source_images_before_the_stream_starts():
    with pytest.raises(UserError, match="--source"):
        build_method("gtta", tiny_network())
