"""gold_seg.adapt on modules that know nothing of mmseg."""

import collections
import copy
import dataclasses

import pytest
import torch
from torch import nn

import gold_seg
from gold_seg.core.guard import input_faults
from gold_seg.core.state import snapshot
from gold_seg.gold.adapter import SubspaceAdapter
from gold_seg.models.segmentation import outputs
from gold_seg.models.segmentation.networks import as_network
from tests.mmseg_models import same_weights, street_model
from tests.models.segmentation.modules import Small, frames, masks, torchvision_model, up

Pair = collections.namedtuple("Pair", "scores extra")


@dataclasses.dataclass(frozen=True)
class Result:
    logits: torch.Tensor


def maps_of(output):
    return outputs.plain(output).read(output)


def tokens(model, features):
    return up(model.head(features.flatten(2).mT).mT.unflatten(2, features.shape[2:]))


WITH_CLASSIFIER = {
    "void class last": lambda: Small(lambda m, f: up(m.head(f))[:, :5], nn.Conv2d(8, 6, 1)),
    "another task first": lambda: Small(lambda m, f: m.head(f)[:, 2:], nn.Conv2d(8, 7, 3, padding=1)),
    "tensor": lambda: Small(lambda m, f: m.head(f)),
    "resized": lambda: Small(lambda m, f: up(m.head(f), True)),
    "dict": lambda: Small(lambda m, f: dict(reversed([("out", up(m.head(f))), ("aux", up(m.aux(f)))]))),
    "attribute": lambda: Small(lambda m, f: Result(m.head(f))),
    "tuple": lambda: Small(lambda m, f: Pair(up(m.head(f)), m.aux(f))),
    "softmax": lambda: Small(lambda m, f: up(m.head(f)).softmax(1)),
    "cropped": lambda: Small(lambda m, f: up(m.head(f))[..., 1:-1, 1:-1]),
    "one channel": lambda: Small(lambda m, f: up(m.head(f))[:, 0], nn.Conv2d(8, 1, 3, padding=1)),
    "transposed": lambda: Small(lambda m, f: m.head(f), nn.ConvTranspose2d(8, 5, 4, 2, 1)),
    "channels last": lambda: Small(lambda m, f: m.head(f.permute(0, 2, 3, 1)).permute(0, 3, 1, 2), nn.Linear(8, 5)),
    "tokens": lambda: Small(tokens, nn.Linear(8, 5)),
}
WITHOUT = {
    "two branches": lambda: Small(lambda m, f: m.head(f) + m.aux(f)),
    "probabilities": lambda: Small(lambda m, f: (m.head(f) * m.aux(f)).softmax(1)),
    "masks": lambda: Small(masks, nn.Linear(8, 20)),
}


def smp_model(name):
    smp = pytest.importorskip("segmentation_models_pytorch")
    return getattr(smp, name)("resnet18", encoder_weights=None, classes=5)


def hf_model(name):
    from tests.hf_models import MODELS

    return MODELS[name]()[0]


LIBRARIES = {
    "deeplabv3": lambda: torchvision_model("deeplabv3_mobilenet_v3_large"),
    "lraspp": lambda: torchvision_model("lraspp_mobilenet_v3_large"),
    "unet": lambda: smp_model("Unet"),
    "fpn": lambda: smp_model("FPN"),
    "segformer": lambda: hf_model("segformer"),
    "upernet": lambda: hf_model("upernet"),
    "mask2former": lambda: hf_model("mask2former"),
    "detr": lambda: hf_model("detr"),
}


def build(name):
    torch.manual_seed(0)
    return (WITH_CLASSIFIER | WITHOUT | LIBRARIES)[name]().eval()


@pytest.mark.parametrize(
    "name", [*WITH_CLASSIFIER, *WITHOUT, *(pytest.param(name, marks=pytest.mark.slow) for name in LIBRARIES)]
)
def test_the_modules_own_call_adapts_and_the_module_comes_back(name, caplog):
    model, images = build(name), frames()
    weights, plain = snapshot(model), model(images[-1])
    with gold_seg.adapt(model, "source"):
        assert torch.equal(maps_of(model(images[-1])), maps_of(plain))
    with gold_seg.adapt(model, "gold-paper", lr=0.01) as adaptation:
        adapted = [model(each) for each in images][-1]
        has_adapter = adaptation.signals["adapter_norm"] > 0
    with gold_seg.adapt(model):
        assert maps_of([model(each) for each in images][-1]).isfinite().all()
    assert type(adapted) is type(plain) and maps_of(adapted).shape == maps_of(plain).shape
    assert not torch.equal(maps_of(adapted), maps_of(plain)) and not maps_of(adapted).requires_grad
    assert has_adapter == (name not in (*WITHOUT, "mask2former", "detr", "lraspp"))
    assert has_adapter == ("without the adapter" not in caplog.text)
    assert same_weights(model.state_dict(), weights) and "forward" not in vars(model)


@pytest.mark.parametrize("name", [*WITH_CLASSIFIER, *WITHOUT])
def test_logits_that_a_method_made_itself_are_returned_as_the_modules_own(name):
    class Copying(gold_seg.Method):
        def adapt(self, images):
            return self.network(images).logits.clone()

    model, (images,) = build(name), frames(1)
    plain, network = maps_of(model(images)), as_network(model)
    network.attach(Copying(network, None))
    ours = maps_of(model(images))
    if name == "masks":
        ours, plain = ours.softmax(1), plain.softmax(1)
    torch.testing.assert_close(ours, plain, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("name", WITH_CLASSIFIER)
def test_frozen_weights_hold_the_adapter(name):
    model, images = build(name), frames()
    plain = copy.deepcopy(model)
    adaptation = gold_seg.adapt(model, "gold-paper", lr=0.05)
    for each in images:
        model(each)
    adaptation.freeze()
    plain.load_state_dict(adaptation.frozen_weights())
    assert not torch.equal(plain.head.weight, model.head.weight)
    torch.testing.assert_close(maps_of(plain(images[0])), maps_of(model(images[0])), atol=1e-4, rtol=1e-4)


def test_a_transposed_classifier_is_folded_as_if_its_features_were_adapted():
    model, (images,) = build("transposed"), frames(1)
    adapter = SubspaceAdapter(torch.linalg.qr(torch.randn(8, 3)).Q, full=True)
    adapter.scale.data.normal_()
    torch.testing.assert_close(as_network(model)(images, adapter).logits, model.head(adapter(model.body(images))))


def test_a_module_of_one_size_with_more_arguments_starts_at_its_first_call():
    class Fussy(Small):
        def forward(self, *, pixel_values, gain):
            return self.head(self.body(pixel_values) + torch.zeros(20, 28)) * gain

    model = Fussy(None).eval()
    other, images = copy.deepcopy(model), frames(size=(40, 56))
    with pytest.raises(gold_seg.UserError, match="Did you mean"):
        gold_seg.adapt(model, "tent", rl=1)
    with gold_seg.adapt(model, "tent") as first, gold_seg.adapt(other, "tent") as second:
        with pytest.raises(gold_seg.UserError, match="already"):
            gold_seg.adapt(model)
        model(pixel_values=images[0], gain=1)
        second.load_state_dict(first.state_dict())
        assert torch.equal(model(pixel_values=images[1], gain=1), other(pixel_values=images[1], gain=1))
    assert "forward" not in vars(model)


def test_a_module_of_one_size_takes_a_methods_crops_and_no_frame_of_another_size():
    torch.manual_seed(0)
    model = Small(lambda m, f: m.head(f + torch.zeros(64, 64))).eval()
    network, (images,) = as_network(model), frames(1, size=(128, 128))
    network.frame_size = images.shape[2:]
    expected = model.head(model.body(images[..., :32]))
    torch.testing.assert_close(network(images[..., :32]).logits, expected)
    for method in ("gold", "gold-paper", "cotta"):
        with gold_seg.adapt(model, method) as adaptation:
            assert model(images).shape == (1, 5, 64, 64) and adaptation.events == []
            with pytest.raises(RuntimeError, match="size of tensor"):
                model(images[..., :96])


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("mean, std", [(0, 1), (0.5, 0.5), (0.45, 0.225), (0, 1 / 255), (0, 1 / 65535)])
def test_the_guard_judges_a_frame_in_its_own_range(channels, mean, std):
    network, (pixels,) = as_network(Small(lambda m, f: m.head(f), channels=channels)), frames(1, channels)
    dusk, black, white = ((each - mean) / std for each in (0.3 * pixels, 0 * pixels, 0 * pixels + 1))
    faults = [input_faults(network, each).tolist() for each in (dusk, dusk * torch.nan, black, white)]
    assert not any(faults[0]) and [each.index(True) for each in faults[1:]] == [0, 1, 2]
    torch.testing.assert_close(network.from_pixels(network.to_pixels(dusk), dusk), dusk)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dict", "tuple", "masks", "segformer", "mmseg"])
@pytest.mark.usefixtures("whole_graphs")
def test_a_network_can_be_exported_and_compiled_whole(name):
    network, (images,) = as_network(street_model() if name == "mmseg" else build(name)), frames(1)

    class Graph(nn.Module):
        def __init__(self):
            super().__init__()
            self.model = network.model

        def forward(self, images):
            logits = network.at_size(network(images).logits, images.shape[2:])
            return logits * ~input_faults(network, images).any()

    expected = Graph()(images)
    network.hook.attach()
    assert expected.any()
    torch.testing.assert_close(torch.export.export(Graph(), (images,)).module()(images), expected)
    torch.testing.assert_close(torch.compile(Graph(), backend="eager", fullgraph=True)(images), expected)
