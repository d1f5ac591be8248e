"""The settings of `finetune`, and the config that repeats a run with them."""

import dataclasses
import pprint
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from gold_seg.errors import UserError
from gold_seg.mentor.head import MENTOR_WEIGHT
from gold_seg.runs.config import RunSettings
from gold_seg.settings import Count, Fraction
from gold_seg.storage import replacing

FILE_NAME, FORMAT, CACHE = "recipe.py", 1, "cache"
HEADER = """\
# To repeat the run:    gold-seg finetune recipe.py --work-dir NEW_FOLDER
# To add other drives:  gold-seg finetune recipe.py --input DRIVES --work-dir NEW_FOLDER
# Keep the folder `cache` beside this file. It holds the frames and their labels.
"""


@dataclass
class FinetuneSettings:
    clean: list[str] = field(default_factory=list)
    clean_labels: list[str] = field(default_factory=list)
    #: Whether the clean frames may be dark, as those of a model that was trained at night are.
    dark_clean: bool = False
    #: The mentor's DINOv2, and its weight against the model's in the labels.
    mentor: str | None = None
    mentor_weight: Fraction = MENTOR_WEIGHT
    minutes: Annotated[float, Field(ge=0.001, le=100000)] = 20.0
    #: By default, as many as the frames are worth and `minutes` allows.
    steps: Count | None = None
    max_clean_loss: Annotated[float, Field(ge=0, le=100)] = 0.5
    #: An earlier run's cache, and the inputs that only it still stands for.
    cache: str | None = None
    earlier: list[str] = field(default_factory=list)


def saved_settings(config: Mapping[str, Any], path: Path, other_input: bool) -> dict[str, Any]:
    """The `finetune` entry of the config at `path`. With `other_input`, the config's own drives become earlier ones."""
    if config.get("format", FORMAT) > FORMAT:
        raise UserError(f"{path} has format {config['format']}, and this gold-seg reads {FORMAT}. Upgrade it.")
    values = dict(config.get("finetune", {}))
    if values.get("cache"):
        values["cache"] = str(path.parent / values["cache"])
        own = config.get("data", {}).get("input", []) if other_input else []
        values["earlier"] = [*values.get("earlier", ()), *([own] if isinstance(own, str) else own)]
    return values


def write_recipe(path: Path, settings: RunSettings, options: FinetuneSettings, named: bool) -> None:
    """Without `named`, the model was an object in a program, and a later run must be given it again."""
    entries: dict[str, Any] = {"format": FORMAT}
    if named:
        entries |= settings.model if isinstance(settings.model, dict) else {"model": _from_anywhere(settings.model)}
        entries |= {"checkpoint": _from_anywhere(settings.checkpoint), "imports": settings.imports}
    paths = ("input", "labels", "root", "clean", "clean_labels", "mentor")
    for key, values in dict(data=settings.data, finetune=dataclasses.asdict(options) | {"cache": CACHE}).items():
        entries[key] = {name: _from_anywhere(each) if name in paths else each for name, each in values.items()}
    entries["seed"] = settings.seed
    lines = (
        f"{key} = {pprint.pformat(_literal(each), sort_dicts=False, width=116)}\n" for key, each in entries.items()
    )
    with replacing(path) as partial:
        # mmengine takes double braces for its own variables, even within a string.
        partial.write_text(HEADER + "".join(lines).replace("{{", r"\x7b\x7b"), encoding="utf-8")


def _from_anywhere(value: Any) -> Any:
    """With absolute paths, also in FILE.py:FUNCTION, FILE:KEY and hf:FOLDER."""
    if isinstance(value, list | tuple):
        return [_from_anywhere(each) for each in value]
    if not isinstance(value, str | Path):
        return value
    text = str(value)
    for path in (text, text.rpartition(":")[0], text.removeprefix("hf:")):
        if path and Path(path).exists():
            return text.replace(path, str(Path(path).absolute()), 1)
    return text


def _literal(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {key: _literal(each) for key, each in node.items()}
    if isinstance(node, list | tuple):
        return type(node)(map(_literal, node))
    # mmengine's pure-Python configs hold classes, which its registries also find by their full name.
    return f"{node.__module__}.{node.__qualname__}" if callable(node) else node
