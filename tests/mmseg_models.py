"""Small mmseg models and drives for tests."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image

from gold_seg.models.files.config_files import read_config_file
from gold_seg.models.loading import import_mmseg, load_model
from gold_seg.paths import ASSETS, CONFIGS
from gold_seg.streams.builtin.drive import BuiltInDrive

STREET_CONFIG, STREET_WEIGHTS = CONFIGS / "_base_/models/builtin.py", ASSETS / "street.pth"


def street_model():
    return load_model(STREET_CONFIG, STREET_WEIGHTS)


def zoo_config(name):
    import_mmseg()
    import mmseg

    config = read_config_file(Path(mmseg.__file__).parent / ".mim/configs" / name)
    config.test_pipeline = [dict(type="LoadImageFromFile"), dict(type="PackSegInputs")]
    return config


def foggy_samples(count):
    """The end of the built-in clear2fog, at half its size."""
    drive = BuiltInDrive("clear2fog")
    return [(each.image[::2, ::2].copy(), each.label[::2, ::2].copy()) for each in drive.read(drive.length - count)]


def write_drive(folder, count):
    for part in ("images", "labels"):
        (folder / part).mkdir(parents=True)
    for index, (image, label) in enumerate(foggy_samples(count)):
        Image.fromarray(image).save(folder / "images" / f"{index:02}.png")
        Image.fromarray(label).save(folder / "labels" / f"{index:02}.png")
    return folder


def logits_of(model, rgb):
    from mmseg.apis import inference_model

    return inference_model(model, np.ascontiguousarray(rgb[..., ::-1])).seg_logits.data


def same_weights(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[key], second[key]) for key in first)
