"""Stops `pip install .` before the forks of mmseg overwrite upstream's, which has the same import names."""

import importlib.metadata
import os
import site
import sys
import sysconfig
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

#: Upstream's distributions, each with the fork that would overwrite it.
FORKS = {"mmsegmentation": "onedl-mmsegmentation"}
FORKS |= dict.fromkeys(("mmcv", "mmcv-lite", "mmcv-full"), "onedl-mmcv")
FORKS |= dict.fromkeys(("mmengine", "mmengine-lite"), "onedl-mmengine")


def target_folders() -> list[str]:
    """Where the installer will put packages. Isolation hides those from imports, but not from the disk."""
    folders = [sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    if sys.prefix == sys.base_prefix:
        return [*folders, site.getusersitepackages()]
    if not any(importlib.metadata.distributions(name="hatchling", path=folders)) or _is_lasting(folders):
        return folders
    # This is a throwaway environment, as uv builds in. Its target is the active one, next in PATH, or else .venv.
    entries = (Path(each) for each in os.environ.get("PATH", "").split(os.pathsep))
    roots = [root for each in entries if any(each.glob("python*")) for root in (each.parent, each)]
    roots = [*(root for root in roots if root != Path(sys.prefix)), Path(".venv")]
    marks, places = ("pyvenv.cfg", "conda-meta"), ("lib*/python*/site-packages", "Lib/site-packages")
    target = next((root for root in roots if any((root / mark).exists() for mark in marks)), None)
    return [str(each) for place in places for each in target.glob(place)] if target else []


def _is_lasting(folders: list[str]) -> bool:
    """A build's environment has neither an installer nor PyTorch."""
    return any(any(importlib.metadata.distributions(name=name, path=folders)) for name in ("pip", "torch"))


class KeepUpstream(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        folders, wanted = target_folders(), " ".join(self.metadata.core.dependencies)
        found = {
            name for name in (*FORKS, *FORKS.values()) if any(importlib.metadata.distributions(name=name, path=folders))
        }
        if at_risk := [name for name, fork in FORKS.items() if name in found and fork in wanted and fork not in found]:
            sys.exit(
                f"gold-seg was not installed, and nothing was changed: {folders[0]} has upstream's "
                f"{', '.join(at_risk)}, which the forks that gold-seg depends on would overwrite. To keep your mmseg, "
                "run `python tools/install_beside_mmseg.py` in gold-seg's checkout. Or activate a new environment, "
                "and install there."
            )
