"""A small module that tells colours apart, as somebody else's model, with frames that it gets right."""

import inspect
import json

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn

from gold_seg.cli import main
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.models.predictors.settings import ModelSettings


class Colours(nn.Module):
    """Each pixel gets the class of the nearest colour."""

    classes = ("road", "grass", "tree", "car", "traffic light")
    colours = ((0.4, 0.4, 0.4), (0.2, 0.9, 0.2), (0.1, 0.4, 0.1), (0.9, 0.1, 0.1), (0.9, 0.9, 0.1))

    def __init__(self):
        super().__init__()
        self.stem, self.norm, self.head = nn.Conv2d(3, 3, 1, bias=False), nn.BatchNorm2d(3), nn.Conv2d(3, 5, 1)
        colours = torch.tensor(self.colours)
        with torch.no_grad():
            self.stem.weight.copy_(torch.eye(3)[..., None, None])
            self.head.weight.copy_(40 * colours[..., None, None])
            self.head.bias.copy_(-20 * colours.square().sum(1))

    def forward(self, images):
        return F.interpolate(self.head(self.norm(self.stem(images))), images.shape[2:], mode="bilinear")


def write_model(folder, kind=Colours):
    """Its FILE.py:FUNCTION."""
    parts = ["import torch\nimport torch.nn.functional as F\nfrom torch import nn\n"]
    parts += [inspect.getsource(each) for each in dict.fromkeys([Colours, kind])]
    (folder / "model.py").write_text("\n".join(parts))
    return f"{folder / 'model.py'}:{kind.__name__}"


def predictor_of(folder, kind=Colours, **settings):
    return load_predictor(ModelSettings("segmentation", write_model(folder, kind), device="cpu", **settings))


def scene(seed=0):
    """A frame of 48×64, and its label in the model's classes."""
    generator = np.random.default_rng(seed)
    label = generator.integers(5, size=(6, 8)).repeat(8, 0).repeat(8, 1).astype(np.uint8)
    colours = np.array(Colours.colours)[label] + generator.normal(0, 0.01, (48, 64, 3))
    return (255 * colours).astype(np.uint8), label


def write_scenes(folder, ids=range(5), count=4):
    """The flags for frames whose labels have `ids[c]` for the model's class c."""
    for part in ("images", "labels"):
        (folder / part).mkdir(parents=True)
    for index in range(count):
        image, label = scene(index)
        Image.fromarray(image).save(folder / f"images/{index}.png")
        Image.fromarray(np.array(ids, np.uint8)[label]).save(folder / f"labels/{index}.png")
    return "--input", folder / "images", "--labels", folder / "labels"


def command(*words):
    return main(list(map(str, words)))


def scored(out, *words):
    assert command("test", "--method", "source", *words, "--work-dir", out) == 0
    return json.loads((out / "results.json").read_text())
