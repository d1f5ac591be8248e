"""The shipped classifier of the built-in road signs. It takes RGB in [0, 1]."""

from collections import OrderedDict

from safetensors.torch import load_file
from torch import nn

from gold_seg.paths import ASSETS

WEIGHTS = ASSETS / "signs.safetensors"


def build() -> nn.Module:
    """The trained network, in evaluation mode."""
    model = untrained()
    model.load_state_dict(load_file(WEIGHTS))
    return model.eval()


def untrained() -> nn.Module:
    features: list[nn.Module] = []
    for inputs, outputs, stride in [(3, 16, 2), (16, 24, 1), (24, 48, 2), (48, 64, 2)]:
        features += [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]
    parts = {"features": nn.Sequential(*features), "pool": nn.AdaptiveAvgPool2d(1), "flatten": nn.Flatten()}
    return nn.Sequential(OrderedDict(parts, fc=nn.Linear(64, 10)))
