"""Inputs rebuilt from public bug reports, with the scores that stock mmseg or a corrected input gives."""

import json
import runpy

import pytest

from gold_seg.cli import main

pytestmark = pytest.mark.slow
MODEL = "--model model.py --checkpoint model.pth"
DRIVE = f"test {MODEL} --input images --labels labels"
PHOTOS = "cls --model {shared}/cifar10/resnet32.py:build --input photos"


@pytest.fixture
def run(shared, tmp_path, monkeypatch):
    if not (maker := shared.parent / "inputs/make.py").is_file():
        pytest.skip("../shared/inputs is absent")
    cases = runpy.run_path(str(maker))["CASES"]

    def run_it(name, command=DRIVE, method="source"):
        folder = tmp_path / name
        folder.mkdir()
        cases[name](folder)
        monkeypatch.chdir(folder)
        words = [word.format(shared=shared) for word in command.split()]
        assert main([*words, "--method", method, "--work-dir", "run", "--no-source"]) == 0
        names = [json.loads(line)["name"] for line in (folder / "run/frames.jsonl").read_text().splitlines()]
        return json.loads((folder / "run/results.json").read_text()) | {"names": names}

    return run_it


@pytest.mark.parametrize(
    "name, command, right",
    [
        ("top_level_preprocessor", DRIVE, 31.01),
        ("reduce_zero_label", DRIVE, 34.13),
        ("one_class", DRIVE, 75.08),
        ("outer_test_cfg", DRIVE, 31.01),
        ("white_masks", DRIVE, 78.94),
        ("masks_beside_frames", f"test {MODEL} --input images --labels images", 31.01),
        ("list_file", f"test run.py {MODEL}", 31.01),
        ("empty_class_folder", PHOTOS, 8.93),
        ("classes_from_one", f"{PHOTOS} --cfg-options data.classes=1,2,3,4,5,6,7,8,9,10", 12.31),
    ],
)
def test_the_score_is_right(run, name, command, right):
    results = run(name, command)
    assert results.get("miou", results.get("error")) == pytest.approx(right, abs=0.006)


def test_timestamps_play_in_the_order_of_time(run):
    assert [name.partition(".")[2] for name in run("float_timestamps")["names"]] == ["05", "1", "15"]


def test_gold_adapts_alike_however_the_config_is_written(run):
    plain = run("top_level_preprocessor", method="gold")["miou"]
    assert plain > 32
    for name in ("normalize_in_pipeline", "with_cp"):
        assert run(name, method="gold")["miou"] == pytest.approx(plain, abs=0.05)
    assert run("grey_model", method="gold")["events"] == []
