import torch

from tests.methods.helpers import batch, plain_twin, start


def test_fuses_the_classifier_with_the_frames_and_the_streams_prototypes():
    method, twin, stream = start("diga", "segmentation"), plain_twin("segmentation"), {}

    def vote(prototypes):
        weights = torch.zeros(64, 4)
        for label, prototype in prototypes.items():
            weights[:, label] = (-(features - prototype).norm(dim=1)).exp()
        return weights / weights.sum(1, keepdim=True)

    for seed in range(3):
        images = batch(method.network, seed, size=1)
        features, shares = twin[:-1](images)[0].flatten(1).T, twin(images).softmax(1)[0].flatten(1).T
        own = {label: features[sure].mean(0) for label, sure in enumerate(shares.T >= 0.9) if sure.any()}
        stream |= {label: 0.9 * stream.get(label, mean) + 0.1 * mean for label, mean in own.items()}
        expected = 0.2 * shares + 0.8 * (0.8 * vote(stream) + 0.2 * vote(own))
        torch.testing.assert_close(method.step(images).softmax(1)[0].flatten(1).T, expected, atol=1e-3, rtol=0)


def test_without_a_confident_pixel_the_classifier_decides():
    method, blended = (
        start("diga", "segmentation", confidence=1.0, norm_share=0.2),
        start("bn", "segmentation", norm_share=0.2),
    )
    images = batch(method.network)
    torch.testing.assert_close(method.step(images).softmax(1), blended.step(images).softmax(1))
