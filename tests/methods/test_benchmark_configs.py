import runpy

import pytest

from gold_seg.methods.registry import find_method, method_settings
from gold_seg.models.classification.robustbench import MODELS
from gold_seg.paths import CONFIGS


@pytest.mark.parametrize("path", sorted((CONFIGS / "cls").glob("*.py")), ids=lambda path: path.stem)
def test_a_classification_config_sets_only_what_exists(path):
    config = runpy.run_path(str(path))
    base, chosen = runpy.run_path(str(path.parent / config["_base_"][0])), dict(config["method"])
    assert path.stem.endswith(base["data"]["benchmark"]) and base["model"].removeprefix("robustbench:") in MODELS
    for name, values in [(chosen.pop("name"), chosen), *base.get("method_settings", {}).items()]:
        settings = method_settings(find_method(name, "classification"), "classification", values)
        assert values.items() <= vars(settings).items()
