"""Settings are dataclasses, filled from configs and keywords with their names and types checked."""

import dataclasses
import math
import os
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

from gold_seg.errors import UserError, unknown_name

T = TypeVar("T")


def build_settings(kind: type[T], values: Mapping[str, Any], section: str, others: Sequence[str] = ()) -> T:
    """Fill the dataclass `kind`. For messages, `section` is the config key of `values`, and `others` its other keys."""
    hints = typing.get_type_hints(kind)
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    checked = {}
    for name, value in values.items():
        if name not in names:
            raise unknown_name(f"{section} setting", name, [*names, *others])
        try:
            checked[name] = _convert(value, hints[name])
        except TypeError:
            wanted = hints[name].__name__ if type(hints[name]) is type else str(hints[name]).replace("typing.", "")
            raise UserError(f"The setting {section}.{name} must be {wanted}, not {value!r}.") from None
    return kind(**checked)


def require_range(settings: object, low: float, high: float, *names: str) -> None:
    """For `__post_init__`: each named setting lies in [low, high]."""
    for name in names:
        value = getattr(settings, name)
        if value is not None and not low <= value <= high:
            allowed = f"at least {low}" if high == math.inf else f"between {low} and {high}"
            raise UserError(f"The setting {name} must be {allowed}, not {value}.")


def _convert(value: Any, hint: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        for option in arguments:
            try:
                return _convert(value, option)
            except TypeError:
                continue
    elif origin is Literal:
        if value in arguments:
            return value
    elif origin in (list, tuple):
        # --cfg-options gives a list of one item as that item.
        items = value if isinstance(value, list | tuple) else [value]
        return origin(_convert(item, arguments[0]) for item in items)
    elif hint is Any or (origin is dict and isinstance(value, Mapping)):
        return value
    elif isinstance(value, bool):
        if hint is bool:
            return value
    elif hint is float and isinstance(value, int | float):
        return float(value)
    elif hint is str and isinstance(value, os.PathLike):
        return os.fspath(value)
    elif isinstance(value, origin or hint):
        return value
    raise TypeError
