"""`torch.load(weights_only=True)` for files that hold a training run's bookkeeping beside the weights.

Allowing the real classes would be unsafe: mmengine's `HistoryBuffer` is pickled through `getattr`, and NumPy
can build arrays of raw pointers. So their names resolve to the stand-ins here, which only keep data.
"""

import argparse
import copy
import datetime
import pathlib
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
import torch


class _Dropped:
    """Takes any arguments and state, and becomes None."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


class _Dictionary:
    def __new__(cls, *arguments: Any) -> Any:
        # The restricted unpickler fills no other kind of mapping that also takes attributes.
        return OrderedDict(*(argument for argument in arguments if isinstance(argument, dict)))


class _DType:
    def __init__(self, code: str, *flags: bool) -> None:
        self.code = code

    def __setstate__(self, state: tuple) -> None:
        self.code = state[1] + self.code  # the byte order


class _Array:
    """Becomes nested lists, or an array again if it holds numbers."""

    def __init__(self, *arguments: Any) -> None:
        self.values: Any = None
        self.code: str | None = None

    def __setstate__(self, state: tuple) -> None:
        _, shape, dtype, fortran, data = state
        self.values = data if isinstance(data, list) else _numbers(dtype, data, shape, fortran)
        self.code = None if isinstance(data, list) else dtype.code


def _numbers(dtype: _DType, data: bytes, shape: tuple[int, ...] = (), fortran: bool = False) -> Any:
    try:
        return np.frombuffer(data, dtype.code).reshape(shape, order="F" if fortran else "C").tolist()
    except (TypeError, ValueError):
        return None


def _empty_bytes() -> bytes:
    return b""


_STAND_INS: dict[Callable[..., Any], tuple[str, ...]] = {
    _Dropped: (
        "mmengine.logging.history_buffer.HistoryBuffer",
        "mmengine.config.config.Config",
        "numpy.ndarray",
        *(f"builtins.{name}" for name in ("getattr", "dict", "list", "int", "float", "range", "slice")),
    ),
    # These hold data and nothing else, so they are themselves.
    argparse.Namespace: ("argparse.Namespace",),
    torch.torch_version.TorchVersion: ("torch.torch_version.TorchVersion",),
    **{getattr(datetime, name): (f"datetime.{name}",) for name in ("datetime", "date", "timedelta", "timezone")},
    **{
        # Another system's path can't be made here.
        kind if isinstance(pathlib.Path(), kind) else pure: tuple(
            f"pathlib{module}.{each.__name__}" for module in ("", "._local") for each in (kind, pure)
        )
        for kind, pure in ((pathlib.PosixPath, pathlib.PurePosixPath), (pathlib.WindowsPath, pathlib.PureWindowsPath))
    },
    _Dictionary: ("mmengine.config.config.ConfigDict", "mmcv.utils.config.ConfigDict", "collections.defaultdict"),
    _DType: ("numpy.dtype",),
    _Array: ("numpy.core.multiarray._reconstruct", "numpy._core.multiarray._reconstruct"),
    _numbers: ("numpy.core.multiarray.scalar", "numpy._core.multiarray.scalar"),
    _empty_bytes: ("builtins.bytes",),
}


def load_restricted(file: IO[bytes]) -> Any:
    """The file's content, on the CPU. Raises `pickle.UnpicklingError` where it names any other class or function."""
    # Whatever else the process has allowed would compete with the stand-ins for their names.
    allowed = torch.serialization.get_safe_globals()
    torch.serialization.clear_safe_globals()
    try:
        torch.serialization.add_safe_globals([(kind, name) for kind, names in _STAND_INS.items() for name in names])
        with warnings.catch_warnings(action="ignore"):
            return torch.load(file, map_location="cpu", weights_only=True)
    finally:
        torch.serialization.clear_safe_globals()
        torch.serialization.add_safe_globals(allowed)


def restored(content: Any) -> tuple[Any, list[str]]:
    """A file's content, fit to be saved again, and the entries that were dropped and are None in it."""
    lost: list[str] = []

    def visit(value: Any, path: str) -> Any:
        if isinstance(value, argparse.Namespace):
            return argparse.Namespace(**visit(vars(value), path))
        if isinstance(value, dict):
            # A copy keeps the class, and the attribute in which a state dict has its layers' versions.
            kept = copy.copy(value)
            kept.update({key: visit(each, f"{path}.{key}") for key, each in value.items()})
            return kept
        if type(value) in (list, tuple):
            return type(value)(visit(each, path) for each in value)
        if isinstance(value, _Array):
            return np.array(value.values, value.code) if value.code and value.values else visit(value.values, path)
        if isinstance(value, _Dropped | _DType) or value is _Dropped:
            # mmengine's logs of a finished training are no loss.
            lost.extend([] if path.startswith(".message_hub") else [path[1:]])
            return None
        return value

    return visit(content, ""), lost


def plain(value: Any) -> Any:
    """`value` with built-in containers in the place of stand-ins and arrays."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [plain(item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, _Array):
        return plain(value.values)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return None if isinstance(value, _Dropped | _DType) else value
