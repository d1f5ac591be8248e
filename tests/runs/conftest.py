import json

import numpy as np
import pytest
from PIL import Image

from gold_seg.cli import main
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, write_drive


class Command:
    """`gold-seg test` or `cls` on small data, in this process."""

    def __init__(self, *words):
        self.words = list(words)

    def line(self, out, *more):
        return [str(word) for word in (*self.words, "--work-dir", out, *more)]

    def status(self, out, *more):
        return main(self.line(out, *more))

    def __call__(self, out, *more):
        assert self.status(out, *more) == 0
        return results_of(out)


def results_of(out):
    return json.loads((out / "results.json").read_text())


def predictions_of(out):
    return {path.stem: np.array(Image.open(path)).tobytes() for path in (out / "predictions").rglob("*.png")}


@pytest.fixture(scope="session")
def drive(tmp_path_factory):
    return write_drive(tmp_path_factory.mktemp("drive") / "fog", 12)


@pytest.fixture(scope="session")
def unlabelled(drive):
    return Command("test", "--model", STREET_CONFIG, "--checkpoint", STREET_WEIGHTS, "--input", drive / "images")


@pytest.fixture(scope="session")
def segment(unlabelled, drive):
    return Command(*unlabelled.words, "--labels", drive / "labels", "--save-predictions")


@pytest.fixture(scope="session")
def classify(tmp_path_factory):
    from gold_seg.streams.builtin.signs import BuiltInImages

    signs = BuiltInImages("corrupted")
    samples = [signs[index] for index in range(0, signs.per_domain * 3, 6)]
    file = tmp_path_factory.mktemp("signs") / "signs.npz"
    columns = {"images": "image", "labels": "label", "domains": "domain"}
    np.savez(file, **{key: np.array([getattr(each, name) for each in samples]) for key, name in columns.items()})
    return Command("cls", "--model", "built-in", "--input", file, "--batch-size", 16)
