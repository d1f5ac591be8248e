"""The shipped weights still fit the pictures that the code draws: whoever changes those must train anew."""

import runpy
import sys

import numpy as np
import pytest
import torch
from safetensors import safe_open

from gold_seg.carla_classes import CLASSES, PALETTE
from gold_seg.models import builtin_classifier
from gold_seg.models.loading import load_model
from gold_seg.paths import ASSETS, CONFIGS
from gold_seg.streams.builtin.drive import render
from gold_seg.streams.builtin.signs import BuiltInImages
from gold_seg.streams.builtin.weather import Weather


def test_the_street_weights_are_small_and_plain():
    path = ASSETS / "street.pth"
    assert path.stat().st_size <= 3_000_000
    content = torch.load(path, weights_only=True)
    del content["state_dict"]
    dataset_meta = {"classes": list(CLASSES), "palette": [list(colour) for colour in PALETTE]}
    assert content == {"format": 1, "meta": {"dataset_meta": dataset_meta}}


@pytest.mark.parametrize(
    ("weather", "least", "most"),
    [(Weather(), 0.9, 1), (Weather(night=1), 0, 0.8), (Weather(fog=1), 0, 0.8), (Weather(rain=1), 0, 0.8)],
)
def test_the_street_model_knows_clear_weather_alone(weather, least, most):
    model = load_model(CONFIGS / "_base_/models/builtin.py", ASSETS / "street.pth")
    from mmseg.apis import inference_model

    image, label = render(0, 40, weather)
    prediction = inference_model(model, image[..., ::-1].copy()).pred_sem_seg.data[0].numpy()
    assert least < (prediction == label).mean() < most


def error(model, stream):
    samples = list(stream.read())
    images = torch.from_numpy(np.stack([sample.image for sample in samples])).permute(0, 3, 1, 2) / 255
    return (model(images).argmax(1).numpy() != [sample.label for sample in samples]).mean()


def test_the_sign_classifier_knows_clean_pictures_alone():
    model = builtin_classifier.build()
    assert error(model, BuiltInImages("source", 200)) < 0.1
    assert 0.25 < error(model, BuiltInImages("corrupted", 25)) < 0.7
    assert builtin_classifier.WEIGHTS.stat().st_size < 300_000


def test_the_sign_script_repeats_itself_and_writes_what_is_shipped(tmp_path, monkeypatch):
    outputs = [tmp_path / "first.safetensors", tmp_path / "second.safetensors"]
    for output in outputs:
        monkeypatch.setattr(sys, "argv", ["train_signs.py", str(output), "--images", "20", "--steps", "2"])
        runpy.run_path(str(CONFIGS.parent / "tools/train_signs.py"), run_name="__main__")
    assert outputs[0].read_bytes() == outputs[1].read_bytes()
    with safe_open(outputs[0], "pt") as made, safe_open(builtin_classifier.WEIGHTS, "pt") as shipped:
        assert made.keys() == shipped.keys()
        assert made.metadata() == shipped.metadata() == {"format": "1"}
