import runpy

import pytest

from gold_seg.methods.registry import find_method, method_settings
from gold_seg.models.classification.robustbench import MODELS
from gold_seg.paths import CONFIGS
from gold_seg.runs.config import read_run_config, resolve


@pytest.mark.parametrize("path", sorted((CONFIGS / "cls").glob("*.py")), ids=lambda path: path.stem)
def test_a_classification_config_sets_only_what_exists(path):
    config = runpy.run_path(str(path))
    base, chosen = runpy.run_path(str(path.parent / config["_base_"][0])), dict(config["method"])
    assert path.stem.endswith(base["data"]["benchmark"]) and base["model"].removeprefix("robustbench:") in MODELS
    for name, values in [(chosen.pop("name"), chosen), *base.get("method_settings", {}).items()]:
        settings = method_settings(find_method(name, "classification"), "classification", values)
        assert values.items() <= vars(settings).items()


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ("carla/tent_highway.py", dict(crops=2, forget=True, lr=2.5e-4)),
        ("carla/cotta_dynamic.py", dict(crops=2, crop_size=(512, 1024))),
        ("acdc/cotta.py", dict(optimizer="adam", lr=7.5e-6, norm_share=0.0, anchor_confidence=0.69, per_pixel=True)),
        ("acdc/tent.py", dict(optimizer="adam", lr=7.5e-6, norm_share=0.0, crops=0)),
    ],
)
def test_a_segmentation_config_has_its_benchmarks_protocol(config, expected):
    values = dict(resolve(read_run_config(CONFIGS / config), {}).method)
    settings = method_settings(find_method(values.pop("name"), "segmentation"), "segmentation", values)
    assert expected.items() <= vars(settings).items()


@pytest.mark.parametrize("path", sorted((CONFIGS / "tuned").glob("*.py")), ids=lambda path: path.stem)
def test_a_tuned_config_is_one_of_the_searched_candidates(path):
    values, kind = read_run_config(path)["method"], find_method(path.stem, "segmentation")
    candidates = runpy.run_path(str(CONFIGS / "studies/tuning_seg.py"))["_searched"][values.pop("name")]
    searched = [method_settings(kind, "segmentation", each) for each in candidates]
    assert method_settings(kind, "segmentation", values) in searched
