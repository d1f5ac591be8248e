"""Which edits of the package void which method's cells."""

import shutil
import sys

import pytest

from gold_seg.methods.registry import find_method
from gold_seg.studies import code

METHODS = ("source", "tent", "cotta", "gold-paper", "gold")
pytestmark = pytest.mark.slow


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A copy, which the modules take for their home."""
    kinds = {name: find_method(name, "segmentation") for name in METHODS}
    copy = shutil.copytree(code.PACKAGE, tmp_path / "gold_seg", ignore=shutil.ignore_patterns("__pycache__"))
    for name in {each.__module__ for kind in kinds.values() for each in kind.__mro__}:
        if name.startswith("gold_seg."):
            monkeypatch.setattr(sys.modules[name], "__file__", str(tmp_path / f"{name.replace('.', '/')}.py"))
    monkeypatch.setattr(code, "PACKAGE", copy)
    return copy


@pytest.mark.parametrize(
    ("file", "added", "voided"),
    [
        ("core/iou.py", "# A comment.", ()),
        ("comparison/verdict.py", "x = 1", ()),
        ("viz/page/report.html", "<p>", ()),
        ("viz/report.py", "x = 1", ()),
        ("core/iou.py", "x = 1", METHODS),
        ("models/predictors/base.py", "x = 1", METHODS),
        ("methods/tent.py", "x = 1", ("tent", "cotta")),
        ("gold/method.py", "x = 1", ("gold-paper",)),
        ("gold/agop.py", "x = 1", ("gold-paper", "gold")),
        ("gated/segmentation.py", "x = 1", ("gold",)),
        ("assets/probe.jpg", "x", ("gold",)),
    ],
)
def test_an_edit_voids_the_cells_that_run_it(package, file, added, voided):
    def digests():
        return {name: code.method_digest(find_method(name, "segmentation"), [], False) for name in METHODS}

    before = digests()
    with (package / file).open("a") as edited:
        edited.write(f"\n{added}\n")
    assert tuple(name for name, digest in digests().items() if digest != before[name]) == voided


@pytest.mark.parametrize("file", ["calibration/fitting.py", "assets/street_calibration.safetensors"])
def test_calibrating_counts_only_with_clean_frames(package, file):
    def digests():
        return [code.method_digest(find_method("gold", "segmentation"), [], clean) for clean in (False, True)]

    before = digests()
    with (package / file).open("a") as edited:
        edited.write("\nx = 1\n")
    assert [one != other for one, other in zip(before, digests(), strict=True)] == [False, True]
