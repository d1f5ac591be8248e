"""From a grid's config to its cells: methods × streams × settings × seeds."""

import dataclasses
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, Literal

from gold_seg.errors import UserError, unknown_name
from gold_seg.methods.base import Method
from gold_seg.methods.registry import find_method, method_settings
from gold_seg.models.files.config_files import read_config_file
from gold_seg.runs.config import RunSettings, find_config, read_run_config, resolve
from gold_seg.settings import Seed, build_settings

logger = logging.getLogger(__name__)
Options = dict[str, Any]
#: The keys of a run that the grid decides, or that cells can't share.
RESERVED = ("method", "seed", "work_dir", "resume", "overwrite", "show", "show_dir")


@dataclass
class Grid:
    """The keys of a grid's config. Options are a run's keys, dotted as in --cfg-options."""

    #: By name: a run config's path, or options with that path under `config`.
    streams: dict[str, Any] = field(default_factory=dict)
    methods: tuple[str, ...] = ("source", "gold")
    #: By name: options, or a list of them for different methods. A method has those whose `method.` keys it takes.
    settings: dict[str, Any] = field(default_factory=dict)
    #: Values by key. Each value is one more setting.
    sweeps: dict[str, Any] = field(default_factory=dict)
    seeds: tuple[Seed, ...] = (0,)
    options: dict[str, Any] = field(default_factory=dict)
    probe: Literal["alignment", "efficiency"] | None = None
    #: How the tables and the picture print a method's name.
    titles: dict[str, str] = field(default_factory=dict)


@dataclass
class Setting:
    name: str = ""
    options: Options = field(default_factory=dict)
    #: The key and value, if it is part of a sweep.
    swept: tuple[str, str] | None = None


@dataclass
class Cell:
    """One run. `method_values` has all of the method's settings, defaults included."""

    stream: str
    method: str
    setting: Setting
    run: RunSettings
    method_values: Options
    probe: str | None

    def __str__(self) -> str:
        return ", ".join(filter(None, (self.stream, self.method, self.setting.name, f"seed {self.run.seed}")))


def read_grid(path: str | Path, changes: Options) -> tuple[Grid, Options]:
    """The grid with those of `changes` that name its own keys, and the other changes, which are for every run."""
    values = read_config_file(find_config(path)).to_dict()
    if "streams" not in values:
        raise UserError(f"{path} has no `streams`, so it is no grid. To run a study on a run's config, use --streams.")
    own = {each.name for each in dataclasses.fields(Grid)}
    values = {key: value for key, value in values.items() if not key.startswith("_")}
    grid = build_settings(Grid, values | {key: changes[key] for key in own & set(changes)}, "grid")
    return grid, {key: value for key, value in changes.items() if key not in own}


def choose_streams(grid: Grid, names: Sequence[str], inputs: Sequence[str], labels: Sequence[str]) -> None:
    """`names` are the grid's streams or run configs. Each of `inputs` then takes the place of the first's frames."""
    for name in names:
        if name not in grid.streams and PurePath(name).suffix not in (".py", ".json", ".yaml", ".yml"):
            raise unknown_name("stream", name, grid.streams)
    if names:
        grid.streams = {short: grid.streams.get(name, name) for name, short in _short_names(names).items()}
    if labels and len(labels) != len(inputs):
        raise UserError(f"--labels takes one folder for each --input, and has {len(labels)} for {len(inputs)}.")
    if inputs:
        first = _stream_options(*next(iter(grid.streams.items()), ("", {})))
        first.pop("data.labels", None)
        shorts = _short_names(inputs)
        grid.streams = {
            shorts[each]: first | {"data.input": each} | ({"data.labels": labels[index]} if labels else {})
            for index, each in enumerate(inputs)
        }


def plan(grid: Grid, options: Options, chosen_settings: Sequence[str] = ()) -> list[Cell]:
    """Later options win: a stream's, the grid's, `options`, and a setting's."""
    for key in ("streams", "methods", "seeds"):
        if not getattr(grid, key):
            raise UserError(f"The grid has no {key}.")
    settings = _settings(grid, chosen_settings)
    common = _overlaid(_checked(grid.options, "the grid's options"), _checked(options, "--cfg-options"))
    cells, keys = [], set()
    for stream, entry in grid.streams.items():
        shared: Options = {"compare_source": False} | _overlaid(_stream_options(stream, entry), common)
        config = read_run_config(shared.pop("config", None))
        task = shared.get("task") or config.get("task", "segmentation")
        config["task"] = task
        keys |= _method_keys(shared)
        for method in dict.fromkeys(grid.methods):
            kind = find_method(method, task)
            if method.endswith(".py") and kind.name in map(str.lower, grid.methods):
                raise UserError(f"{method} names its method '{kind.name}', which the grid also runs. Rename it.")
            for setting, run, values in _runs(config, shared, method, kind, settings):
                for seed in dict.fromkeys(grid.seeds):
                    cells.append(Cell(stream, method, setting, dataclasses.replace(run, seed=seed), values, grid.probe))
    _require_takers(cells, keys, [each for each in settings if "method" not in each.options])
    return cells


def _require_takers(cells: list[Cell], keys: set[str], settings: list[Setting]) -> None:
    """A method passes over the `method.` keys that it lacks, so a typo must be caught here."""
    known = {name for cell in cells for name in cell.method_values}
    if stray := sorted(keys - known):
        raise unknown_name("setting of the grid's methods:", stray[0], known)
    for setting in settings:
        if not any(cell.setting is setting for cell in cells):
            lacking = " and ".join(sorted(_method_keys(setting.options) - known or _method_keys(setting.options)))
            logger.warning("The setting '%s' is left out: none of the methods has %s.", setting.name, lacking)


def _runs(
    config: Options, shared: Options, method: str, kind: type[Method], settings: list[Setting]
) -> Iterator[tuple[Setting, RunSettings, Options]]:
    """A method that has none of the settings runs once, as a reference."""
    names = {each.name for each in dataclasses.fields(kind.Settings)}
    shared = {key: value for key, value in shared.items() if _method_keys({key: value}) <= names}
    own = [each for each in settings if "method" in each.options or _method_keys(each.options) <= names]
    for setting in [each for each in own if each.options.get("method", method) == method] or [Setting()]:
        run = resolve(config, _overlaid(shared, setting.options) | {"method": method})
        if not (kind.takes_calibration or kind.takes_prototypes):
            run = dataclasses.replace(run, clean=[])  # so that its cells outlast a change of those frames
        values = {key: value for key, value in run.method.items() if key != "name"}
        yield setting, run, dataclasses.asdict(method_settings(kind, run.task, values))


def _settings(grid: Grid, chosen: Sequence[str]) -> list[Setting]:
    settings = [
        Setting(str(name), _checked(options, f"the setting '{name}'", allowed="method"))
        for name, entry in grid.settings.items()
        for options in (entry if isinstance(entry, list | tuple) else [entry])
    ]
    for key, values in grid.sweeps.items():
        if not isinstance(values, list | tuple) or not values:
            raise UserError(f"The sweep of {key} needs a list of values, not {values!r}.")
        short = key.removeprefix("method.")
        settings += [
            Setting(f"{short}={each}", _checked({key: each}, "a sweep"), (short, str(each))) for each in values
        ]
    settings = list({(each.name, each.options.get("method")): each for each in settings}.values())
    known = {each.name for each in settings} | {each.swept[0] for each in settings if each.swept}
    for name in chosen:
        if name not in known:
            raise unknown_name("setting", name, known)
    return [each for each in settings if not chosen or each.name in chosen or (each.swept and each.swept[0] in chosen)]


def _stream_options(name: str, entry: Any) -> Options:
    return {"config": entry} if isinstance(entry, str) else _checked(entry, f"the stream '{name}'")


def _checked(options: Any, place: str, allowed: str = "") -> Options:
    """With `method=dict(lr=...)` and `data=dict(...)` spelt out as dotted keys."""
    if not isinstance(options, Mapping):
        raise UserError(f"In the grid, {place} must be a dict of options, not {options!r}.")
    dotted: Options = {}
    for key, value in options.items():
        nested = key in ("method", "data") and isinstance(value, Mapping)
        dotted |= {f"{key}.{name}": each for name, each in value.items()} if nested else {str(key): value}
    if "method.name" in dotted:
        dotted["method"] = dotted.pop("method.name")
    for key in RESERVED:
        if key in dotted and key != allowed:
            hint = f" Use `{key}s`, or --{key}s." if key in ("method", "seed") else ""
            raise UserError(f"In a grid, {key} can't be set by {place}.{hint}")
    return dotted


def _overlaid(lower: Options, upper: Options) -> Options:
    """Weights belong to their model, and labels to their input."""
    stale = {"checkpoint": "model", "data.labels": "data.input"}
    return {key: value for key, value in lower.items() if stale.get(key) not in upper} | upper


def _method_keys(options: Options) -> set[str]:
    return {key.split(".")[1] for key in options if key.startswith("method.")}


def _short_names(paths: Sequence[str]) -> dict[str, str]:
    """The last two parts of each path, if those tell them apart."""
    shorts = {path: "/".join(PurePath(path).parts[-2:]) if Path(path).exists() else path for path in paths}
    return shorts if len(set(shorts.values())) == len(shorts) else {path: path for path in paths}
