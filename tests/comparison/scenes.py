"""Frames whose truth can be read off their pixels, and models that get it wrong in known ways."""

import json

import cv2
import numpy as np

from gold_seg.comparison.comparing import Options, compare
from gold_seg.comparison.contenders import Contender
from gold_seg.comparison.job import go_on
from gold_seg.streams.base import Sample

CLASSES = ["road", "tree", "car", "person", "train"]
PALETTE = [[128, 64, 128], [107, 142, 35], [0, 0, 142], [220, 20, 60], [0, 80, 100]]
ROAD, TREE, CAR, PERSON, TRAIN = range(5)


def drive(count, seed=0, light=1.0, labelled=True, prefix="", camera=None):
    random, samples = np.random.default_rng(seed), []
    for index in range(count):
        fields = cv2.resize(random.random((5, 6, 4)), (64, 48), interpolation=cv2.INTER_CUBIC)
        truth = (fields + np.array([0.3, 0.2, 0, 0])).argmax(2).astype(np.uint8)
        texture = cv2.resize(random.uniform(-30, 30, (16, 16)), (64, 48))[..., None]
        image = (light * (50 + 120 * fields[..., :3].clip(0, 1) + texture)).astype(np.uint8)
        image[..., 2] = image[..., 2] // 8 * 8 + truth
        samples.append(Sample(f"{prefix}{index:03}", image, truth if labelled else None, camera=camera))
    return samples


def truth_of(image):
    return image[..., 2] % 8


def model(name, noise=0.1, loses=None, only_dark=False):
    """It calls a share `noise` of the pixels anything, and three rows in four of the class `loses` road."""

    def predict(sample):
        assert sample.label is None
        ids = truth_of(sample.image)
        random = np.random.default_rng([int(sample.image.sum()), *name.encode(errors="replace")])
        ids = np.where(random.random(ids.shape) < noise, random.integers(4, size=ids.shape), ids).astype(np.uint8)
        if loses is not None and (sample.image.mean() < 60 or not only_dark):
            ids[(ids == loses) & (np.arange(48)[:, None] % 4 > 0)] = ROAD
        return ids

    return Contender(name, name, predict)


def compared(folder, old, new, drives, classes=CLASSES, **keywords):
    options = {key: keywords.pop(key) for key in list(keywords) if key in Options.__dataclass_fields__}
    return compare(old, new, drives, classes, PALETTE, folder, options=Options(**options), **keywords)


def true_answers(points, samples, classes=CLASSES):
    frames = {each.name: truth_of(each.image) for each in samples}
    return {point["id"]: classes[frames[point["frame"]][point["y"], point["x"]]] for point in points}


def drawn(folder):
    return json.loads((folder / "points.json").read_text())["points"]


def answered(folder, *contents, **options):
    """Each of the `contents` is a file's answers, or all that it holds."""
    files = [folder / f"given{number}.json" for number in range(len(contents))]
    for file, each in zip(files, contents, strict=True):
        file.write_text(json.dumps(each if "answers" in each else {"answers": each}))
    return go_on(files, {}, {}, Options(**options), folder)


def without_labels(samples):
    return [Sample(each.name, each.image, camera=each.camera) for each in samples]


def changed(name, change):
    """A model whose ids are `change` of the truth and the sample."""
    return Contender(name, name, lambda sample: change(truth_of(sample.image), sample).astype(np.uint8))


EXACT = changed("exact", lambda ids, _: ids)
