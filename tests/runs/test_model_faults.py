"""A config's own modules, and errors inside them."""

import json
import sys

import pytest

from gold_seg.cli import main
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, write_drive

pytestmark = pytest.mark.slow
STEP = """
from mmseg.registry import TRANSFORMS

@TRANSFORMS.register_module(force=True)
class Fussy:
    def __init__(self, fails):
        self.fails = fails

    def __call__(self, results):
        return 1 / 0 if self.fails else results
"""
PIPELINE = 'test_pipeline = [dict(type="LoadImageFromFile"), {}, dict(type="PackSegInputs")]'


@pytest.fixture
def run(tmp_path, capsys):
    write_drive(tmp_path, 2)
    (tmp_path / "project").mkdir()
    (tmp_path / "project/own_steps.py").write_text(STEP)

    def run_it(config, *flags):
        (tmp_path / "project/model.py").write_text(f"{STREET_CONFIG.read_text()}\n{config}\n")
        files = [
            "--model",
            tmp_path / "project/model.py",
            "--checkpoint",
            STREET_WEIGHTS,
            "--work-dir",
            tmp_path / "run",
        ]
        files += ["--input", tmp_path / "images"]
        status = main(["test", *map(str, [*files, "--overwrite", "--method", "source", *flags])])
        return status, "".join(capsys.readouterr())

    yield run_it
    sys.modules.pop("own_steps", None)


def own_step(fails, module="own_steps"):
    return f"custom_imports = dict(imports=['{module}'])\n" + PIPELINE.format(f'dict(type="Fussy", fails={fails})')


def test_a_module_is_found_beside_the_config_and_again_for_an_export(run, tmp_path):
    before = list(sys.path)
    assert run(own_step(False))[0] == 0 and sys.path == before
    del sys.modules["own_steps"]
    assert main(["export", str(tmp_path / "run"), "--out", str(tmp_path / "out.pth")]) == 0
    assert "own_steps" in sys.modules


@pytest.mark.parametrize(
    "config, words",
    [
        (own_step(True), ["00.png", "ZeroDivisionError", "--debug"]),
        (own_step(False, "absent.steps"), ["'absent.steps'", "project"]),
        (PIPELINE.format('dict(type="Unheard")'), ["Unheard", "custom_imports"]),
        (PIPELINE.format('dict(type="TestTimeAug", transforms=[])'), ["TestTimeAug", "tta_pipeline"]),
    ],
)
def test_a_fault_exits_2_with_its_cause(run, config, words):
    status, text = run(config)
    assert status == 2 and "Traceback" not in text and all(word in text for word in words)


def test_debug_adds_the_traceback(run):
    status, text = run(own_step(True), "--debug")
    assert status == 2 and "Traceback" in text and "own_steps.py" in text


def test_each_round_of_each_condition_is_scored_on_its_own(run, tmp_path):
    def results(parts, rounds):
        (tmp_path / "run.py").write_text(f"data = dict(parts={parts!r}, rounds={rounds})")
        files = ["--model", STREET_CONFIG, "--checkpoint", STREET_WEIGHTS, "--work-dir", tmp_path / "run"]
        assert main(["test", str(tmp_path / "run.py"), *map(str, files), "--overwrite", "--method", "source"]) == 0
        return json.loads((tmp_path / "run/results.json").read_text())

    parts = {name: dict(input=f"{tmp_path}/images/{name}.png", labels=f"{tmp_path}/labels") for name in ("00", "01")}
    alone = {name: results({name: part}, 1)["miou"] for name, part in parts.items()}
    both = results(parts, 2)
    assert both["mious_by_round"] == [alone, alone]
    assert both["mean_of_parts"] == pytest.approx(sum(alone.values()) / 2) != both["miou"]


@pytest.mark.parametrize("passes", [1, 2, 4, 6, 12])
def test_running_out_of_memory_in_any_pass_ends_with_advice(passes, tmp_path, capsys):
    (tmp_path / "model.py").write_text(f"""import itertools, torch
from torch import nn
def build():
    model, count = nn.Sequential(nn.Conv2d(3, 8, 1), nn.BatchNorm2d(8), nn.Conv2d(8, 4, 1)), itertools.count(1)
    def fail(*_):
        if next(count) == {passes}:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has ...")
    model[0].register_forward_pre_hook(fail)
    return model""")
    # With a height, no other is tried, which may run out of memory and do no harm.
    words = ["--model", f"{tmp_path}/model.py:build", "--input", write_drive(tmp_path, 4) / "images", "--height", 128]
    assert main(["test", *map(str, words), "--method", "bn", "--work-dir", str(tmp_path / "run")]) == 2
    assert "Tried to allocate 2.00 GiB). Try --amp" in capsys.readouterr().err
