"""Which code a figure depends on, and a digest of it that comments, docstrings and layout leave alone."""

import ast
import hashlib
import importlib.metadata
import subprocess
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

import gold_seg
from gold_seg.methods.base import Method

PACKAGE = Path(gold_seg.__file__).parent
#: What every run goes through, from reading a frame to its score.
SHARED = (
    *("core", "models", "streams", "carla_classes.py", "methods/cameras.py", "methods/source_data.py"),
    *(f"runs/{name}.py" for name in ("experiment", "inputs", "loop", "metrics", "tally")),
)
#: Of these folders, only the files that are imported count.
FOLLOWED = ("methods", "gold", "gated", "calibration", "mentor", "finetuning")


def method_digest(kind: type[Method], others: Iterable[Path], with_clean_frames: bool) -> str:
    """`others` are further files that run, such as that of a method of the user's own."""
    modules = (sys.modules.get(each.__module__) for each in kind.__mro__ if issubclass(each, Method))
    files = [Path(name) for each in modules if (name := getattr(each, "__file__", None))]
    # A method with a folder of its own is all of that folder.
    folders = [each.parent for each in files if each.is_relative_to(PACKAGE) and each.parent.name != "methods"]
    source_side = [PACKAGE / "calibration", PACKAGE / "runs/clean.py"] * with_clean_frames
    return code_digest([*files, *folders, *source_side, *others])


def code_digest(places: Iterable[Path]) -> str:
    """Of these files and folders, what they import, the code that all runs share, and the assets that any names."""
    files: set[Path] = set()
    waiting = list(_files(places))
    while waiting:
        if (file := waiting.pop()) not in files:
            files.add(file)
            waiting += _imported(file.read_bytes())
    texts = sorted(without_layout(each.read_bytes()) for each in files.union(_files(PACKAGE / each for each in SHARED)))
    digest = hashlib.sha256("\0".join(texts).encode(errors="replace"))
    for asset in sorted(PACKAGE.glob("assets/*.*")):
        if any(asset.name in text for text in texts):
            digest.update(asset.read_bytes())
    return digest.hexdigest()[:8]


@cache
def without_layout(source: bytes) -> str:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)


@cache
def revision() -> str:
    """The checkout's commit, with a + if the package has been edited since, or else the installed version."""

    def git(*words: str) -> str:
        command = ["git", f"--git-dir={PACKAGE.parent / '.git'}", *words]
        return subprocess.check_output(command, cwd=PACKAGE.parent, text=True, stderr=subprocess.DEVNULL).strip()

    try:
        return git("rev-parse", "--short", "HEAD") + "+" * bool(git("status", "--porcelain", PACKAGE.name))
    except (OSError, subprocess.CalledProcessError):
        return importlib.metadata.version("gold-seg")


def _files(places: Iterable[Path]) -> Iterator[Path]:
    for place in places:
        yield from place.rglob("*.py") if place.is_dir() else [place]


def _imported(source: bytes) -> list[Path]:
    paths = (name.split(".")[1:] for name in _module_names(source) if name.startswith("gold_seg."))
    files = (PACKAGE.joinpath(*parts).with_suffix(".py") for parts in paths if parts[0] in FOLLOWED)
    return [each for each in files if each.is_file()]


@cache
def _module_names(source: bytes) -> list[str]:
    names: list[str] = []
    waiting: list[ast.AST] = [ast.parse(source)]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Import):
            names += [each.name for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}", *(f"{node.module}.{each.name}" for each in node.names)]
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            waiting += ast.iter_child_nodes(node)
    return names
