"""Reading and scoring what a run of `finetune` has written."""

import json
from types import SimpleNamespace

import torch

from tests.mentors import scenes


def errors(model, weights=None):
    """The share of wrong pixels, on frames that no run has seen."""
    if weights:
        model.load_state_dict(torch.load(weights, weights_only=True))
    found = {}
    for shift in (None, "night", "fog"):
        images, labels = scenes(8, 9, shift)
        predicted = torch.cat([model(image[None]).argmax(1) for image in images])
        found[shift or "day"] = (predicted != labels[:, ::2, ::2]).float().mean().item()
    return SimpleNamespace(**found)


def notes(folder):
    return json.loads((folder / "finetune.json").read_text())


def weights(folder):
    return dict(torch.load(folder / "model.pth", weights_only=True))
