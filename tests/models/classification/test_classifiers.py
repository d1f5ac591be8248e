import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from gold_seg.errors import UserError
from gold_seg.methods.registry import build_method
from gold_seg.models.classification import robustbench
from gold_seg.models.classification.by_name import ImageClassifier, load_classifier
from gold_seg.streams.image_sets.opening import ImageSetSettings, open_images

MODEL_FILE = """
from torch import nn
from classifier_width import WIDTH

def build():
    return nn.Sequential(nn.Conv2d(3, WIDTH, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(WIDTH, 5))

def number():
    return 3

def broken():
    raise KeyError("depth")
"""


@pytest.fixture
def model_file(tmp_path):
    (tmp_path / "classifier_width.py").write_text("WIDTH = 4")
    (tmp_path / "net.py").write_text(MODEL_FILE)
    return tmp_path / "net.py"


def pictures(count, height, width):
    return list(np.random.default_rng(0).integers(0, 256, (count, height, width, 3), dtype=np.uint8))


class Flattening(nn.Module):
    """Takes one size, flattens with `view`, and defines a layer after its classifier."""

    def __init__(self, side, wrap=lambda logits: logits, spare=True):
        super().__init__()
        self.conv, self.head, self.wrap = nn.Conv2d(3, 2, 1), nn.Linear(2 * side * side, 5), wrap
        self.spare = nn.Linear(5, 7) if spare else None

    def forward(self, images):
        return self.wrap(self.head(self.conv(images).view(len(images), -1)))


@pytest.mark.parametrize(
    ("model", "side"),
    [
        (Flattening(32), 32),
        (Flattening(32, lambda logits: (logits, None)), 32),
        (Flattening(32, lambda logits: {"logits": logits}), 32),
        (Flattening(12, spare=False), 12),
    ],
)
def test_finds_the_layer_whose_output_is_returned(model, side):
    network = ImageClassifier(model)
    features, logits = network(network.prepare(pictures(2, side, side)))
    assert network.classifier.module is model.head and model.training
    torch.testing.assert_close(model.head(features), logits)


@pytest.mark.parametrize("side", [32, 12])
@pytest.mark.parametrize("wrap", [lambda logits: logits.softmax(1), lambda logits: logits[:, :2]])
def test_refuses_a_model_that_does_not_end_in_its_linear_layer(wrap, side):
    with pytest.raises(UserError, match="can't be adapted"):
        network = ImageClassifier(Flattening(side, wrap))
        network(network.prepare(pictures(2, side, side)))


def test_names_image_sizes_that_the_model_does_not_take():
    network = ImageClassifier(Flattening(32))
    with pytest.raises(UserError, match="20×10 pixels"):
        network(network.prepare(pictures(2, 10, 20)))
    with pytest.raises(UserError, match="--batch-size 1"):
        network.prepare(pictures(1, 32, 32) + pictures(1, 8, 8))


def test_a_files_model_takes_pixels_as_they_are_and_a_checkpoint_replaces_its_weights(model_file, tmp_path):
    first, images = load_classifier(f"{model_file}:build"), pictures(2, 9, 11)
    torch.testing.assert_close(first.prepare(images), torch.tensor(np.stack(images)).permute(0, 3, 1, 2) / 255)
    torch.save(first.model.state_dict(), tmp_path / "first.pth")
    assert load_classifier(f"{model_file}:build").describe() != first.describe()
    assert load_classifier(f"{model_file}:build", tmp_path / "first.pth").describe() == first.describe()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("resnet50", "must be FILE.py:FUNCTION"),
        ("absent.py:build", "absent.py does not exist"),
        ("{}:make", "no function 'make'"),
        ("{}:number", "not int"),
        ("{}:broken", "KeyError: 'depth'"),
        ("timm:resnet5000", "timm has no model"),
        ("robustbench:standard", "Did you mean 'Standard'"),
        ("robustbench:Standard", "gold-seg download cifar10-standard"),
    ],
)
def test_a_wrong_model_gets_a_message(model_file, tmp_path, spec, message):
    with pytest.raises(UserError, match=message):
        load_classifier(spec.format(model_file), data_root=tmp_path)


@pytest.mark.parametrize(
    ("name", "count", "keys"),
    [
        ("Standard", 36_479_194, ["block2.layer.0.convShortcut.weight", "block3.layer.3.bn2.bias", "fc.bias"]),
        ("Hendrycks2020AugMix_ResNeXt", 6_900_132, ["stage_1.0.downsample.1.bias", "stage_3.2.conv_conv.weight"]),
        ("Standard_R50", 25_557_032, ["layer4.2.bn3.running_var"]),
    ],
)
def test_the_benchmark_models_have_robustbenchs_sizes_and_keys(name, count, keys):
    with torch.device("meta"):
        model = robustbench.MODELS[name].build()
    assert sum(parameter.numel() for parameter in model.parameters()) == count
    assert set(keys) <= model.state_dict().keys()


def test_a_robustbench_file_loads_with_its_wrapper_and_normalisation(tmp_path):
    weights, name = robustbench.ResNeXt().state_dict(), "Hendrycks2020AugMix_ResNeXt"
    saved = {**weights, "mu": torch.full((1, 3, 1, 1), 0.5), "sigma": torch.full((1, 3, 1, 1), 0.5)}
    (tmp_path / "models").mkdir()
    torch.save({"state_dict": {f"module.{key}": value for key, value in saved.items()}}, tmp_path / f"models/{name}.pt")
    network = load_classifier(f"robustbench:{name}", data_root=tmp_path)
    assert torch.equal(network.model.classifier.weight, weights["classifier.weight"])
    assert network.prepare([np.zeros((32, 32, 3), np.uint8)]).unique().tolist() == [-1]


def test_a_timm_vit_has_timms_preprocessing_and_adapts(tmp_path):
    import timm

    model = timm.create_model("test_vit").eval()
    torch.save(model.state_dict(), tmp_path / "vit.pth")
    network = load_classifier("timm:test_vit", tmp_path / "vit.pth")
    config = timm.data.resolve_model_data_config(model)
    (large,), (fitting,) = pictures(1, 200, 300), pictures(1, *config["input_size"][1:])
    images = network.prepare([large, fitting])
    torch.testing.assert_close(images[0], timm.data.create_transform(**config)(Image.fromarray(large)))
    torch.testing.assert_close(network.to_pixels(images)[1], torch.tensor(fitting).permute(2, 0, 1) / 255)

    for name, settings in {"tent": {}, "vida": {"views": 2}, "becotta": {"entropy_margin": 1.0}}.items():
        method = build_method(name, network, **settings)
        torch.testing.assert_close(method.step(images), model(images), atol=1e-4, rtol=1e-4)
        assert not torch.equal(method.predict(images), model(images))
        method.remove()


@pytest.mark.slow
def test_timms_resnet50_recognises_real_photographs(shared):
    try:
        network = load_classifier("timm:resnet50.a1_in1k")
    except UserError as error:
        pytest.skip(f"the weights can't be had: {error}")
    samples = list(open_images(ImageSetSettings(input=str(shared / "imagenet"), per_domain=24)).read())
    with torch.no_grad():
        guesses = network(network.prepare([sample.image for sample in samples])).logits.argmax(1)
    assert sum(guess == sample.label for guess, sample in zip(guesses, samples, strict=True)) >= 18
