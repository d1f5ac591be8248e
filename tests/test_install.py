"""The build hook, and tools/install_beside_mmseg.py up to the installer's command."""

import os
import runpy
import subprocess
import sys
import sysconfig
import tomllib
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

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


def environment(folder, *names):
    packages = folder / "lib/python3.11/site-packages"
    for name in names:
        (info := packages / f"{name.replace('-', '_')}-1.0.dist-info").mkdir(parents=True)
        (info / "METADATA").write_text(f"Name: {name}\nVersion: 1.0\n")
    (folder / "bin").mkdir()
    for file in ("pyvenv.cfg", "bin/python"):
        (folder / file).touch()
    return str(packages)


@pytest.mark.parametrize("installer", ["pip", "uv"])
@pytest.mark.parametrize(
    ("present", "beside", "stops"),
    [
        (["mmsegmentation", "mmcv"], False, True),
        (["mmengine"], False, True),
        (["mmsegmentation", "mmcv"], True, False),
        (["onedl-mmsegmentation"], False, False),
        ([], False, False),
    ],
)
def test_a_build_stops_where_the_forks_would_overwrite_upstream(
    tmp_path, monkeypatch, installer, present, beside, stops
):
    """pip builds with the target's Python, and uv in an environment of its own."""
    target, own = environment(tmp_path / "target", "torch", *present), environment(tmp_path / "build", "hatchling")
    monkeypatch.setenv("PATH", os.pathsep.join(str(tmp_path / each / "bin") for each in ("build", "target")))
    monkeypatch.setattr(sys, "prefix", str(tmp_path / ("build" if installer == "uv" else "target")))
    interface = SimpleNamespace(BuildHookInterface=object)
    monkeypatch.setitem(sys.modules, "hatchling.builders.hooks.plugin.interface", interface)
    project = tomllib.loads(script["PROVIDED"].sub("", PROJECT) if beside else PROJECT)
    path = project["tool"]["hatch"]["build"]["targets"]["wheel"]["hooks"]["custom"]["path"]
    hook = runpy.run_path(str(CHECKOUT / path))["KeepUpstream"]()
    hook.metadata = SimpleNamespace(core=SimpleNamespace(dependencies=project["project"]["dependencies"]))
    monkeypatch.setattr(sysconfig, "get_path", lambda _: own if installer == "uv" else target)
    with pytest.raises(SystemExit, match=f"{present[0]}.*install_beside_mmseg") if stops else nullcontext():
        hook.initialize("standard", {})
