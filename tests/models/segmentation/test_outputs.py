"""Each family's output is read as its own library reads it, and what fits none is refused."""

import pytest
import torch
from torch import nn

import gold_seg
from gold_seg.models.segmentation.networks import as_network
from tests.models.segmentation.modules import Small, frames, masks, torchvision_model, up


class Wrapped(nn.Module):
    def __init__(self, model, **keywords):
        super().__init__()
        self.model, self.keywords = model, keywords

    def forward(self, images):
        return self.model(images, **self.keywords)


def read(model, images):
    network = as_network(model.eval(), example=images)
    return network.run(images)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["maskformer", "mask2former", "detr", "conditional_detr", "eomt", "upernet"])
def test_a_transformers_model_is_read_as_its_processor_reads_it(name):
    from tests.hf_models import MODELS

    torch.manual_seed(0)
    (model, processor), (images,) = MODELS[name](), frames(1, size=(48, 48) if name == "eomt" else (64, 96))
    output = model.eval()(images)
    # Where each pixel's scores are the same, no processor's way of resizing matters.
    for key in {"masks_queries_logits", "pred_masks"} & set(output):
        output[key] = (3 * torch.randn(*output[key].shape[:2], 1, 1)).expand_as(output[key])
    for key in {"class_queries_logits", "logits"} & set(output):
        output[key] = 3 * torch.randn_like(output[key])
    for each in (model, Wrapped(model)):
        network = as_network(each, example=images)
        logits = network.logits_in(output)
        (expected,) = processor.post_process_semantic_segmentation(output, [logits.shape[2:]])
        assert network.classifier.classes == 5 and torch.equal(logits[0].argmax(0), expected)


@pytest.mark.slow
def test_side_outputs_of_torchvision_smp_and_transformers_are_passed_over():
    from tests.hf_models import segformer

    smp, (images,) = pytest.importorskip("segmentation_models_pytorch"), frames(1)
    model = smp.Unet("resnet18", encoder_weights=None, classes=5, aux_params={"classes": 5})
    assert torch.equal(read(model, images), model(images)[0])
    model = torchvision_model("deeplabv3_mobilenet_v3_large")
    assert torch.equal(read(model, images), model(images)["out"])
    model = segformer()[0].eval()
    expected, labels = model(images).logits, torch.zeros(1, 64, 96, dtype=torch.long)
    with gold_seg.adapt(model, "source"):
        assert torch.equal(model(images, labels=labels, return_dict=False)[1], expected)


@pytest.mark.slow
def test_transformers_models_that_do_not_segment_are_refused():
    from tests.hf_models import DETR, backbone, detr, transformers, vit

    detector = transformers.DetrForObjectDetection(transformers.DetrConfig(backbone_config=backbone(), **DETR))
    others = {"DetrObjectDetectionOutput": detector, "BackboneOutput": transformers.ResNetBackbone(backbone())}
    others |= {"queries and masks": Wrapped(detr()[0], return_dict=False)}
    for cause, model in others.items():
        with pytest.raises(gold_seg.UserError, match=f"{cause}.*(wrap it|Name them)"):
            gold_seg.adapt(model)
    with pytest.raises(gold_seg.UserError, match="ImageClassifierOutput"):
        as_network(vit()[0], example=torch.zeros(1, 3, 32, 32))


@pytest.mark.parametrize(
    "end",
    [
        lambda m, f: {"features": f, "seg": m.head(f)},
        lambda m, f: {"anything": m.head(f), "loss": f.sum()},
        lambda m, f: (f.mean((2, 3)), m.head(f), m.aux(f)),
        lambda m, f: [{"logits": [m.head(f), f]}, f],
    ],
)
def test_the_rules_for_plain_modules(end):
    model, (images,) = Small(end), frames(1)
    assert torch.equal(read(model, images), model.head(model.body(images)))


def test_of_several_maps_with_no_usual_name_the_first_is_taken_with_a_notice(caplog):
    model, (images,) = Small(lambda m, f: {"road": m.head(f), "depth": m.aux(f)}), frames(1)
    assert torch.equal(read(model, images), model.head(model.body(images))) and caplog.text.count("not 'depth'") == 1


class Heads(nn.Module):
    def __init__(self, end):
        super().__init__()
        self.early, self.late = (nn.Sequential(nn.Conv2d(n, 8, 3, 1, 1), nn.BatchNorm2d(8), nn.ReLU()) for n in (3, 8))
        self.head, self.aux, self.edge, self.end = nn.Conv2d(8, 5, 1), nn.Conv2d(8, 5, 1), nn.Conv2d(8, 1, 3), end

    def forward(self, images):
        features = self.late(early := self.early(images))
        return self.end(main=self.head(features), aux=self.aux(early), edge=self.edge(features), features=features)


@pytest.mark.parametrize(
    "order", ["aux main edge", "main aux", "features main", "main edge features", "features aux main"]
)
@pytest.mark.parametrize("keyed", [False, True])
def test_the_main_head_is_found_wherever_it_stands_and_another_can_be_chosen(order, keyed, caplog):
    names, (images,) = order.split(), frames(1)
    model = Heads(lambda **maps: {f"{n}_map": maps[n] for n in names} if keyed else [maps[n] for n in names]).eval()
    places = {name: f"{name}_map" if keyed else index for index, name in enumerate(names)}
    assert torch.equal(read(model, images), model(images)[places["main"]])
    assert f"model.logits_at = {places['main']!r}" in caplog.text
    caplog.clear()
    model.logits_at = places[names[0]]
    assert torch.equal(read(model, images), model(images)[model.logits_at]) and not caplog.text
    model.logits_at = 7
    with pytest.raises(gold_seg.UserError, match="logits_at is 7"):
        read(model, images)


REFUSED = {
    "class ids after an argmax": lambda m, f: m.head(f).argmax(1, keepdim=True).float(),
    "whole numbers": lambda m, f: (m.head(f) > 0).float(),
    "int64": lambda m, f: m.head(f).argmax(1),
    r"shape \(1, 8\)": lambda m, f: f.mean((2, 3)),
    "boxes": lambda m, f: [{"boxes": f.mean((2, 3)), "masks": m.head(f)}],
    r"\(1, 64, 64, 5\)": lambda m, f: up(m.head(f)).permute(0, 2, 3, 1),
    r"\(1, 1024, 5\)": lambda m, f: {"logits": m.head(f).flatten(2).mT},
    r"\(1, 5, 1, 1\)": lambda m, f: m.head(f.mean((2, 3), keepdim=True)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_fits_no_rule_is_refused_with_a_way_out(cause):
    with pytest.raises(gold_seg.UserError, match=f"{cause}.*(wrap it|Name them)"):
        gold_seg.adapt(Small(REFUSED[cause]))


def test_detrs_names_mean_masks_in_a_plain_module_too():
    def renamed(model, features):
        return dict(zip(("logits", "pred_masks"), masks(model, features).values(), strict=True))

    assert as_network(Small(renamed, nn.Linear(8, 20))).classifier.classes == 3


def test_outputs_beside_sliced_logits_stay_and_a_state_without_an_adapter_loads(monkeypatch):
    torch.manual_seed(0)
    model = Small(lambda m, f: {"logits": (both := m.head(f))[:, :5], "depth": both[:, 5:]}, nn.Conv2d(8, 6, 1)).eval()
    with monkeypatch.context() as patch:  # as earlier releases saw this model
        patch.setattr("gold_seg.models.segmentation.tracing._try", lambda *_: None)
        with gold_seg.adapt(model, "gold-paper") as adaptation:
            model(frames(1)[0])
            state = adaptation.state_dict() | {"format": 1}
    with gold_seg.adapt(model, "gold-paper", confidence=0.0) as adaptation:
        adaptation.load_state_dict(state)
        for images in frames(3):
            model(images)
        folded = adaptation.frozen_weights()["head.weight"]
    assert torch.equal(folded[5:], model.head.weight[5:]) and not torch.equal(folded[:5], model.head.weight[:5])
