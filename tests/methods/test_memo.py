import torch
from torch.distributions import Categorical

from tests.methods.helpers import batch, plain_twin, sgd, start, watch_inputs


def test_predicts_each_image_after_one_step_on_the_entropy_of_its_views_mean():
    method = start("memo", views=4, prior_strength=0.0, **sgd())
    images, seen = batch(method.network, size=2), watch_inputs(method)
    predictions = method.step(images)
    for views, image, prediction in zip(seen[::2], images, predictions, strict=True):
        twin = plain_twin()
        before = twin(image[None])[0]
        Categorical(twin(views).softmax(1).mean(0)).entropy().backward()
        torch.optim.SGD(twin.parameters(), 0.1).step()
        assert len(views) == 4 and not torch.allclose(prediction, before, atol=1e-2)
        torch.testing.assert_close(prediction, twin(image[None])[0], atol=1e-4, rtol=1e-4)


def test_a_segmentation_keeps_nine_tenths_of_the_sources_statistics():
    method, blended = start("memo", "segmentation", lr=0.0), start("bn", "segmentation", norm_share=0.1)
    images = batch(method.network, size=1)
    torch.testing.assert_close(method.step(images), blended.step(images))
