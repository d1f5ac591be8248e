"""The settings of `finetune`, and the config that repeats a run with them."""

import dataclasses
import pprint
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from gold_seg.errors import UserError
from gold_seg.migrate.finetuning import upgraded_recipe
from gold_seg.models.predictors.settings import Height
from gold_seg.runs.config import RunSettings
from gold_seg.settings import Count, Fraction
from gold_seg.storage import replacing

FILE_NAME, FORMAT, CACHE = "recipe.py", 2, "cache"
DEPENDENT = {
    "clean": ["clean_labels"],
    "mentor": ["mentor_checkpoint", "mentor_height", "mentor_class_map", "mentor_weight"],
}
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
    #: A DINOv2, or a segmentor as `model` names one, with its weights and the height of its frames.
    mentor: str | None = None
    mentor_checkpoint: str | None = None
    mentor_height: Height | None = None
    #: The rows of a class map from its classes to the model's.
    mentor_class_map: list[dict[str, Any]] | None = None
    #: Its weight against the model's in the pseudo-labels. By default 0.75 for a DINOv2, and 1 for a segmentor.
    mentor_weight: Fraction | None = None
    #: The most frames to pick from the drives, and the steps of training. By default they follow from the data.
    frames: Annotated[int, Field(ge=32, le=100000)] | None = None
    steps: Count | None = None
    #: It lowers whichever of those two is not given, once, by a timing of this machine.
    minutes: Annotated[float, Field(ge=0.001, le=100000)] | None = None
    max_clean_loss: Annotated[float, Field(ge=0, le=100)] = 0.5
    #: An earlier run's cache, and the inputs that only it still stands for.
    cache: str | None = None
    earlier: list[str] = field(default_factory=list)


def with_flags(config: Mapping[str, Any], path: Path, flags: Mapping[str, Any], drives: object) -> dict[str, Any]:
    """The `finetune` entry of the config at `path`, under the `flags`. `drives` are those of --input, if any."""
    if (version := config.get("format", FORMAT)) > FORMAT:
        raise UserError(f"{path} has format {version}, and this gold-seg reads {FORMAT}. Upgrade it.")
    values = upgraded_recipe(dict(config.get("finetune", {})), version)
    if values.get("cache"):
        values["cache"] = str(path.parent / values["cache"])
    if values.get("cache") and drives:
        given = set(_from_anywhere(_listed(drives)))
        earlier = [*values.get("earlier", ()), *_listed(config.get("data", {}).get("input", []))]
        values["earlier"] = [each for each in earlier if each not in given]
    # What a recipe says of its own drives, time, clean frames and mentor doesn't hold for others.
    outdated = ["steps"] * bool(drives or {"minutes", "frames"} & flags.keys())
    for key, dependent in DEPENDENT.items():
        changed = key in flags and _from_anywhere(flags[key]) != values.get(key)
        outdated += dependent if changed else []
    if values.get("cache") and not any(Path(each).exists() for each in _listed(values.get("clean", []))):
        outdated += ["clean", "clean_labels"] * Path(values["cache"]).exists()  # the cache stands in for them
    return {key: each for key, each in values.items() if key not in outdated} | dict(flags)


def _listed(value: Any) -> list[Any]:
    return [value] if isinstance(value, str) else list(value)


def write_recipe(path: Path, settings: RunSettings, options: FinetuneSettings, named: bool) -> None:
    """Without `named`, the model was an object in a program, and a later run must be given it again."""
    entries: dict[str, Any] = {"format": FORMAT}
    if named:
        entries |= settings.model if isinstance(settings.model, dict) else {"model": _from_anywhere(settings.model)}
        entries |= {"checkpoint": _from_anywhere(settings.checkpoint), "imports": settings.imports}
    paths = ("input", "labels", "root", "clean", "clean_labels", "mentor", "mentor_checkpoint")
    for key, values in dict(data=settings.data, finetune=dataclasses.asdict(options) | {"cache": CACHE}).items():
        entries[key] = {name: _from_anywhere(each) if name in paths else each for name, each in values.items()}
    entries |= {"height": settings.height, "class_map": settings.class_map, "seed": settings.seed}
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
