"""A user's own Python files: FILE.py:FUNCTION, and the modules that a config imports."""

import importlib
import runpy
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torch import nn

from gold_seg.errors import UserError, cause_of


def names_function(spec: str) -> bool:
    return spec.rpartition(":")[0].endswith(".py")


def build_from_file(spec: str) -> nn.Module:
    file, _, function = spec.rpartition(":")
    path = Path(file).expanduser()
    if not path.is_file():
        raise UserError(f"The model file {path} does not exist.")
    try:
        with importing_from(path.resolve().parent):
            build = runpy.run_path(str(path), run_name="user_model").get(function)
            model = build() if callable(build) else None
    except Exception as error:
        raise UserError(f"The model {spec} could not be built: {cause_of(error)}") from error
    if not callable(build):
        raise UserError(f"The model file {path} defines no function '{function}'.")
    if not isinstance(model, nn.Module):
        raise UserError(f"{spec} must return a torch.nn.Module, not {type(model).__name__}.")
    return model


def import_modules(names: Sequence[str], folders: Sequence[Path], wanted_by: str) -> None:
    """They are looked for in `folders` first."""
    for name in names:
        try:
            with importing_from(*folders):
                importlib.invalidate_caches()
                importlib.import_module(name)
        except Exception as error:
            absent = isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}.")
            places = ", ".join(dict.fromkeys(map(str, folders)))
            cause = f"it is neither installed nor in {places}" if absent else cause_of(error)
            raise UserError(f"{wanted_by} needs the module '{name}', which cannot be imported: {cause}.") from error


def import_folder(name: str) -> str | None:
    """Where a module that has been imported was found."""
    top = sys.modules.get(name.partition(".")[0])
    place = next(iter(getattr(top, "__path__", ())), getattr(top, "__file__", None))
    return str(Path(place).resolve().parent) if place and name in sys.modules else None


@contextmanager
def importing_from(*folders: Path) -> Iterator[None]:
    """As when it is run as a script, a file can import its neighbours."""
    sys.path[:0] = map(str, folders)
    try:
        yield
    finally:
        for folder in folders:
            sys.path.remove(str(folder))
