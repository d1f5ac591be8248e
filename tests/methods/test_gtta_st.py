import torch
import torch.nn.functional as F

from tests.methods.helpers import batch, plain_twin, sgd, start


def test_trains_on_its_sure_pixels_and_the_classifier_ten_times_as_fast():
    method, twin = start("gtta-st", "segmentation", norm_rate=1.0, **sgd(1.0)), plain_twin("segmentation")
    method.step(images := batch(method.network))
    logits = twin(images)
    confidence, guesses = logits.softmax(1).max(1)
    guesses[confidence < (0.81 + 0.1 * confidence.mean()).sqrt()] = 255
    assert 0.05 < (guesses == 255).float().mean() < 0.95
    (0.1 * F.cross_entropy(logits, guesses, ignore_index=255)).backward()
    for name, parameter in twin.named_parameters():
        step = (10 if name.startswith("2.") else 1) * parameter.grad
        torch.testing.assert_close(method.originals[name] - method.trained[name], step, atol=1e-6, rtol=1e-3)
