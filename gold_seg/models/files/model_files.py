"""A model that a user's own Python file builds: FILE.py:FUNCTION."""

import runpy
import sys
from collections.abc import Iterator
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


@contextmanager
def importing_from(*folders: Path) -> Iterator[None]:
    """As when it is run as a script, a file can import its neighbours."""
    sys.path[:0] = map(str, folders)
    try:
        yield
    finally:
        for folder in folders:
            sys.path.remove(str(folder))
