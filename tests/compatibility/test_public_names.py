import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gold_seg

ROOT = Path(__file__).parents[2]
LISTED = (ROOT / "docs/api.md").read_text("utf-8").partition("## What stays compatible")[2]
ROWS = {
    first: re.findall(r"`(\w+)`", names) for first, names in re.findall(r"^\| `([\w.]+)` \| (.*) \|$", LISTED, re.M)
}
MODULES = {module: names for module, names in ROWS.items() if module.startswith("gold_seg")}


def test_every_listed_name_can_be_imported():
    assert sorted(MODULES["gold_seg"]) == sorted(gold_seg.__all__)
    for module, names in MODULES.items():
        assert all(callable(getattr(importlib.import_module(module), name)) for name in names)


def test_the_manual_imports_listed_names_alone():
    text = "\n".join(page.read_text("utf-8") for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")])
    imports = re.findall(r"^from (gold_seg[\w.]*) import (.*)$", text, re.M)
    assert imports
    for module, names in imports:
        assert set(names.split(", ")) <= set(MODULES[module])


@pytest.mark.slow
def test_the_listed_types_are_registered_by_the_documented_imports():
    types = {registry: names for registry, names in ROWS.items() if registry not in MODULES}
    program = f"""
from gold_seg.models.loading import import_mmseg
import_mmseg()
import gold_seg.streams.builtin.dataset, mmseg.registry
print([name for kind, names in {types}.items() for name in names if getattr(mmseg.registry, kind).get(name) is None])
"""
    assert len(types) == 4
    assert subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()[-1] == "[]"
