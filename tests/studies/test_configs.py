"""Every shipped study, on tiny data."""

from pathlib import Path

import pytest

from gold_seg.paths import CONFIGS
from gold_seg.studies.plan import Grid, plan, read_grid
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, write_drive

STUDIES = sorted(path.stem for path in (CONFIGS / "studies").glob("*.py"))
#: What each study is for: its table, and its plot.
PRODUCTS = {
    "ablation": ("WtW + AGOP + contrast", "scores"),
    "alignment": ("Share of the least-norm correction", "spectral_energy"),
    "batch_size": ("batch_size=64", "sweep_batch_size"),
    "efficiency": ("GFLOPs per step", "scores"),
    "main": ("gold-paper", "scores"),
    "rounds": ("by round", "rounds"),
    "tuning": ("gold-paper", "scores"),
    "sweeps": ("lr=100", "sweep_lr"),
}


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    return write_drive(tmp_path_factory.mktemp("drive"), 1)


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.slow
def test_a_study_runs(study, grid, signs, drive):
    config = f"configs/studies/{study}.py"
    name, _, task = study.rpartition("_")
    assert plan(*read_grid(config, {"seeds": [0]}))
    words = ["--methods", "gold-paper", "gold", "--seeds", 0]
    if task == "seg":
        words += ["--model", STREET_CONFIG, "--checkpoint", STREET_WEIGHTS]
        words += ["--input", drive / "images", "--labels", drive / "labels", "--max-frames", 2]
    else:
        words += ["--model", "built-in", "--input", signs, "--cfg-options", "data.per_domain=8"]
    if name == "sweeps":
        words += ["--settings", "lr=100", "rank=16"]
    assert grid(*words, config=config) == 0
    text, plot = PRODUCTS[name]
    page = Path("out/tables.md").read_text(encoding="utf-8")
    assert text in page and f"plots/{plot}.png" in page and Path(f"out/plots/{plot}.png").is_file()


def test_a_stand_in_is_named(grid, no_plots):
    words = "--methods", "bn", "--seeds", 0, "--streams", "CIFAR10-C", "--max-frames", 8
    assert grid(*words, config="configs/studies/main_cls.py") == 0
    assert list(grid.figures("Error")) == [("bn", "", "CIFAR10-C (built-in stand-in)")]


def test_the_papers_table_gives_each_rival_both_protocols():
    cells = [cell for cell in plan(*read_grid("configs/studies/main_seg.py", {})) if cell.stream == "highway"]
    rows = {(cell.method, cell.setting.name): cell for cell in cells}
    for method in ("memo", "tent", "cotta", "gold-paper"):
        values = rows[method, "paper"].method_values
        assert (values["optimizer"], values["lr"], values["weight_decay"]) == ("adam", 1e-3, 0)
        assert not values.get("forget") and not values.get("crops")
    for method in ("memo", "tent", "cotta"):
        own = plan(Grid({"highway": f"configs/carla/{method}_highway.py"}, (method,)), {})[0]
        assert rows[method, "benchmark"].method_values == own.method_values
    assert (
        not rows["gold", "no source data"].run.clean and rows["gold", "no adapter"].method_values["adapter_rate"] == 0
    )
