"""Install this checkout beside upstream's mmseg, leaving it, mmcv, mmengine, PyTorch, NumPy and OpenCV as they are.

Run it with that environment's Python. It needs pip or uv, and nothing of gold-seg. docs/install.md has the details.
"""

from __future__ import annotations  # so that an old Python gets as far as the message

import argparse
import importlib.metadata
import importlib.util
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
#: A compiled mmcv works only with the PyTorch and NumPy that it was built for.
KEPT = re.compile(r"(onedl-)?(mmsegmentation|mmcv(-lite|-full)?|mmengine(-lite)?)|torch(vision)?|numpy|opencv.*")
#: The forks would overwrite upstream's files, and so would one build of OpenCV another's.
PROVIDED = re.compile(r'^ *"(onedl-|opencv-python).*\n', re.MULTILINE)


def installed() -> dict[str, str]:
    found = {}
    for distribution in importlib.metadata.distributions():
        found.setdefault((distribution.metadata["Name"] or "").lower().replace("_", "-"), distribution.version)
    return found


def find_obstacle(project: str, versions: dict[str, str]) -> str:
    python = re.search(r'requires-python = ">=([\d.]+)"', project)[1]
    if sys.version_info[:3] < tuple(map(int, python.split("."))):
        return f"gold-seg needs Python {python} or later, and this is {sys.version.split()[0]}."
    for module in ("mmseg", "mmcv", "mmengine", "torch", "cv2"):
        if importlib.util.find_spec(module) is None:
            return f"{sys.executable} has no {module}, so it is not the Python of a working mmseg."
    lowest = {"mmsegmentation": "1.2", "torch": re.search(r'"torch>=([\d.]+)"', project)[1]}
    for name, bound in lowest.items():
        if name in versions and _numbers(versions[name]) < _numbers(bound):
            return f"gold-seg needs {name} {bound} or later, and this environment has {versions[name]}."
    return ""


def install(project: str, versions: dict[str, str], extras: list[str]) -> int:
    """Installs a copy whose metadata asks for no fork, so that `pip check` holds and nothing pulls one in later."""
    with tempfile.TemporaryDirectory() as temporary:
        copy, pins = Path(temporary, "gold-seg"), Path(temporary, "pins.txt")
        for folder in ("gold_seg", "configs", "tools"):
            shutil.copytree(CHECKOUT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
        for file in ("README.md", "LICENSE"):
            shutil.copy(CHECKOUT / file, copy)
        (copy / "pyproject.toml").write_text(PROVIDED.sub("", project), encoding="utf-8")
        pins.write_text("".join(f"{name}=={version}\n" for name, version in versions.items() if KEPT.fullmatch(name)))
        installer = [sys.executable, "-m", "pip", "install"]
        if importlib.util.find_spec("pip") is None and shutil.which("uv"):
            installer = ["uv", "pip", "install", "--python", sys.executable]
        wanted = f"{copy}[{','.join(extras)}]" if extras else str(copy)
        return subprocess.call([*installer, "--constraint", str(pins), wanted])


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extras", nargs="*", metavar="EXTRA", help="carla, hf, onnx, ray or ros")
    extras = parser.parse_args().extras
    project, versions = (CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"), installed()
    if unknown := [name for name in extras if name == "dev" or f"\n{name} = [" not in project.split("optional-dep")[1]]:
        parser.error(f"there is no extra '{unknown[0]}' to install here")
    if obstacle := find_obstacle(project, versions):
        advice = "`pip install .` in a new environment runs the same configs and checkpoints."
        parser.exit(2, f"{obstacle} Nothing was changed. {advice}\n")
    sys.exit(install(project, versions, extras))


if __name__ == "__main__":
    main()
