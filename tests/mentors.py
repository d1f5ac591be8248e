"""A tiny model with a tiny mentor, and a lesson for it. The backbone is a DINOv2 with random weights."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image

from gold_seg.cli import main

#: It has the trained weights, and a lesson that a release taught them on `night`.
STORED = Path(__file__).parent / "compatibility/format_2_1cc1ae3"
MODEL = """
from torch import nn

def build():
    model = nn.Sequential(
        nn.Conv2d(3, 8, 3, 2, 1), nn.BatchNorm2d(8), nn.ReLU(),
        nn.Conv2d(8, 12, 3, 1, 1), nn.BatchNorm2d(12), nn.ReLU(),
        nn.Conv2d(12, 4, 1),
    )
    model.classes = ["red", "green", "blue", "never"]
    return model
"""


def command(*words):
    return main([str(word) for word in words])


def scenes(count, seed, shift=None):
    """Blobs that are reddish, greenish or bluish, with their classes. Each shift is more than statistics can undo."""
    generator = torch.Generator().manual_seed(seed)
    labels = F.interpolate(torch.rand(count, 3, 4, 5, generator=generator), (48, 64), mode="bicubic").argmax(1)
    noise = torch.randn(count, 3, 48, 64, generator=generator)
    images = 0.35 + 0.3 * F.one_hot(labels, 3).movedim(-1, 1) + 0.02 * noise
    if shift == "night":
        images = 0.4 * images + 0.07 * noise.flip(0)
    elif shift == "fog":
        images = 0.6 + 0.3 * images + 0.05 * noise.flip(0)
    return images.clamp(0, 1), labels


def write_scenes(folder, *arguments):
    for part in ("images", "labels"):
        (folder / part).mkdir(parents=True)
    for index, (image, label) in enumerate(zip(*scenes(*arguments), strict=True)):
        Image.fromarray((255 * image).round().byte().permute(1, 2, 0).numpy()).save(folder / f"images/{index:02}.png")
        Image.fromarray(label.numpy().astype(np.uint8)).save(folder / f"labels/{index:02}.png")
    return folder / "images"


def write_backbone(folder, seed=0):
    transformers = pytest.importorskip("transformers")
    config = transformers.Dinov2Config(hidden_size=16, num_hidden_layers=1, num_attention_heads=1, mlp_ratio=1)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        model = transformers.Dinov2Model(config)
        # It sees each patch's mean colour, less its brightness.
        colours = torch.randn(16, 3, 1, 1)
        model.embeddings.patch_embeddings.projection.weight.data[:] = colours - colours.mean(1, keepdim=True)
    model.save_pretrained(folder)
    return folder


def make_school(folder):
    """`calibration` has a mentor, and `lesson` was taught on `night`. `model()` builds the model anew."""
    (folder / "model.py").write_text(MODEL)
    build = runpy.run_path(str(folder / "model.py"))["build"]
    for name in ("model.pth", "lesson.safetensors"):
        shutil.copy(STORED / name, folder)

    def load():
        fresh = build()
        fresh.load_state_dict(torch.load(STORED / "model.pth", weights_only=True))
        return fresh.eval()

    school = SimpleNamespace(
        model=load,
        flags=("--model", f"{folder}/model.py:build", "--checkpoint", folder / "model.pth"),
        backbone=write_backbone(folder / "backbone"),
        clean=write_scenes(folder / "clean", 12, 1),
        night=write_scenes(folder / "night", 16, 2, "night"),
        other_night=write_scenes(folder / "other_night", 8, 3, "night"),
        calibration=folder / "calibration.safetensors",
        lesson=folder / "lesson.safetensors",
    )
    calibrate = "calibrate", *school.flags, "--input", school.clean, "--steps", 0
    assert command(*calibrate, "--mentor", school.backbone, "--out", school.calibration) == 0
    return school
