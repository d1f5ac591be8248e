import numpy as np
import pytest

from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, write_drive
from tests.runs.commands import Command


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
