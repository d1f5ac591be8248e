"""tools/install_beside_mmseg.py, up to the installer's command."""

import runpy
import subprocess
import tomllib
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[1]
PROJECT = (CHECKOUT / "pyproject.toml").read_text(encoding="utf-8")
THEIRS = {"mmsegmentation": "1.2.2", "mmcv": "2.1.0", "mmengine": "0.10.7", "torch": "2.10.0+cu128", "numpy": "1.26.4"}
script = runpy.run_path(str(CHECKOUT / "tools/install_beside_mmseg.py"))


def test_no_fork_is_asked_for_and_their_packages_are_pinned(monkeypatch):
    def installer(command):
        *_, pins, wanted = command
        assert wanted.endswith("[ros]") and Path(pins).read_text().split() == [f"{a}=={b}" for a, b in THEIRS.items()]
        copy = Path(wanted.removesuffix("[ros]"))
        ours, asked = (tomllib.loads(text)["project"] for text in (PROJECT, (copy / "pyproject.toml").read_text()))
        dropped = {each.split(">")[0] for each in set(ours["dependencies"]) - set(asked["dependencies"])}
        assert dropped == {"onedl-mmcv", "onedl-mmengine", "onedl-mmsegmentation", "opencv-python"}
        assert (copy / "configs/carla/gold_day2night.py").exists() and (copy / asked["readme"]).exists()
        return 7

    monkeypatch.setattr(subprocess, "call", installer)
    assert script["install"](PROJECT, THEIRS | {"pillow": "9.0.0"}, ["ros"]) == 7


@pytest.mark.parametrize("old", [{"torch": "2.1.2+cu118"}, {"mmsegmentation": "0.30.0"}])
def test_what_would_need_an_upgrade_is_an_obstacle(old):
    ((name, version),) = old.items()
    assert not script["find_obstacle"](PROJECT, THEIRS)
    obstacle = script["find_obstacle"](PROJECT, THEIRS | old)
    assert name in obstacle and version in obstacle
