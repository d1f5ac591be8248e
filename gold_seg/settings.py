"""Settings are dataclasses, filled from configs and keywords with their names, types and ranges checked."""

import dataclasses
import os
import typing
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeVar

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from gold_seg.errors import UserError, unknown_name

T = TypeVar("T")
Fraction = Annotated[float, Field(ge=0, le=1)]
NonNegative = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(ge=1e-6)]
Count = Annotated[int, Field(ge=1)]
CountOrZero = Annotated[int, Field(ge=0)]
Seed = Annotated[int, Field(ge=0, le=2**63 - 1)]
STRICT = ConfigDict(strict=True, arbitrary_types_allowed=True)


def build_settings(kind: type[T], values: Mapping[str, Any], section: str, others: Sequence[str] = ()) -> T:
    """Fill the dataclass `kind`. For messages, `section` is the config key of `values`, and `others` its other keys."""
    hints = typing.get_type_hints(kind, include_extras=True)
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    checked = {}
    for name, value in values.items():
        if name not in names:
            raise unknown_name(f"{section} setting", name, [*names, *others])
        try:
            checked[name] = TypeAdapter(hints[name], config=STRICT).validate_python(_shaped(value, hints[name]))
        except ValidationError as error:
            wanted = " or ".join(dict.fromkeys(each["msg"].removeprefix("Input should be ") for each in error.errors()))
            raise UserError(f"The setting {section}.{name} must be {wanted}, not {value!r}.") from None
    return kind(**checked)


def _shaped(value: Any, hint: Any) -> Any:
    """Paths become text, and lists and tuples stand for each other. --cfg-options gives a list of one as that item."""
    options = (hint,) if typing.get_origin(hint) in (list, tuple) else typing.get_args(hint)
    kinds = [typing.get_origin(each) for each in options if each is not type(None)]
    if (
        kinds
        and kinds[-1] in (list, tuple)
        and value is not None
        and (isinstance(value, list | tuple) or not kinds[1:])
    ):
        return kinds[-1](_shaped(item, Any) for item in (value if isinstance(value, list | tuple) else [value]))
    return os.fspath(value) if isinstance(value, os.PathLike) and hint is not type(value) else value
