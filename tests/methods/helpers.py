"""Tiny networks for both tasks, sure enough of some samples and unsure enough of others to reach every branch."""

import copy

import torch
from torch import nn

from gold_seg.core.classifier import Classifier
from gold_seg.core.network import Network
from gold_seg.methods.registry import build_method
from gold_seg.methods.source_data import Source, SourceImages
from gold_seg.models.classification.by_name import ImageClassifier
from gold_seg.models.classification.preprocessing import Preprocessing

CLASSES = 4
#: Smaller counts than the defaults, so that a few tiny batches fill every queue and buffer.
QUICK = {
    "adacontrast": dict(queue_size=20, vote_after=8, neighbours=3),
    "cotta": dict(views=2, scales=(0.5,)),
    "deyo": dict(least_drop=-1.0),
    "diga": dict(norm_share=1.0),
    "dua": dict(views=4),
    "eata": dict(fisher_images=8, source_batch=4),
    "memo": dict(views=2),
    "obao": dict(buffer_size=6, replay_batch=4, entropy_margin=0.5),
    "petal": dict(views=2, prior_epochs=2),
    "rdumb": dict(reset_every=5),
    "rmt": dict(warm_up_images=16, source_batch=8),
    "rotta": dict(memory_size=6, step_every=5),
    "sar": dict(reset_below=0.0),
    "vida": dict(views=2, high_rank=4),
}


class Block(nn.Sequential):
    def __init__(self, before, after, stride):
        super().__init__(nn.Conv2d(before, after, 3, stride, 1, bias=False), nn.BatchNorm2d(after), nn.ReLU())


class PixelNetwork(Network):
    task = "segmentation"

    def run(self, images):
        return self.model(images)

    def to_pixels(self, images):
        return images

    def from_pixels(self, pixels):
        return pixels


def tiny_network(task="classification"):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        body = [Block(3, 6, 2), Block(6, 8, 1)]
        last = nn.Conv2d(8, CLASSES, 1) if task == "segmentation" else nn.Linear(8, CLASSES)
        nn.init.normal_(last.weight, std=2.0 if task == "segmentation" else 5.0)
        last.weight.data -= last.weight.data.mean(1, keepdim=True)
    if task == "segmentation":
        return PixelNetwork(nn.Sequential(*body, last).eval(), Classifier(last, CLASSES, 8))
    model = nn.Sequential(*body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), last).eval()
    return ImageClassifier(model, Preprocessing(mean=(0.4, 0.5, 0.6), std=(0.2, 0.25, 0.3)))


def batch(network, seed=0, size=8):
    generator = torch.Generator().manual_seed(seed)
    colours, noise = torch.rand(size, 3, 1, 1, generator=generator), torch.rand(size, 3, 16, 16, generator=generator)
    return network.from_pixels(0.7 * colours + 0.3 * noise)


def tiny_source(network):
    images = batch(network, seed=100, size=16)
    labels = torch.arange(16) % CLASSES
    if network.task == "segmentation":
        labels = labels[:, None, None].expand(-1, 16, 16)
    return Source(SourceImages(16, lambda indices: (images[list(indices)], labels[list(indices)])))


def quick(name, task):
    return {"step_images": 6} if (name, task) == ("gold", "classification") else QUICK.get(name, {})


def start(name, task="classification", seed=0, **settings):
    network = tiny_network(task)
    return build_method(name, network, tiny_source(network), seed, **quick(name, task) | settings)


def feed(method, seeds, size=None):
    size = size or (2 if method.episodic else 8)
    return [method.step(batch(method.network, seed, size)) for seed in seeds]


def plain_twin(task="classification"):
    """The same model with PyTorch's own batch statistics, to work a method out by hand."""
    return tiny_network(task).model.train()


def weights(method):
    return copy.deepcopy(dict(method.network.model.named_parameters()))


def assert_descended(method, twin, loss, lr):
    """The method's parameters are those of `twin` after one step of plain SGD on `loss`."""
    parameters = dict(twin.named_parameters())
    gradients = torch.autograd.grad(loss, [parameters[name] for name in method.trained])
    assert max(gradient.abs().max() for gradient in gradients) * lr > 1e-3
    for (name, actual), gradient in zip(method.trained.items(), gradients, strict=True):
        torch.testing.assert_close(actual, parameters[name] - lr * gradient, atol=2e-5, rtol=1e-4)


def sgd(lr=0.1):
    return dict(optimizer="sgd", lr=lr, momentum=0.0, weight_decay=0.0)


def entropies(logits):
    return torch.distributions.Categorical(logits=logits.movedim(1, -1)).entropy()


def soft_cross_entropy(logits, target_logits):
    return nn.functional.cross_entropy(logits, target_logits.softmax(1), reduction="none")


def watch_inputs(method):
    """A list that grows by every batch that the model is run on."""
    seen = []
    method.network.model.register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0].detach().clone()))
    return seen
