"""Methods by name, or by the path of a file that defines one."""

import importlib
import pkgutil
import runpy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gold_seg.methods
from gold_seg.core.network import Network, Task
from gold_seg.errors import UserError, unknown_name
from gold_seg.methods.base import DEFINED, FILE_MODULE, Method
from gold_seg.methods.source_data import Source
from gold_seg.settings import build_settings

#: The methods that have a folder of their own.
ELSEWHERE = ("gold.method", "gated.segmentation", "gated.classification.method", "mentor.method")


def method_classes() -> dict[str, type[Method]]:
    for module in pkgutil.iter_modules(gold_seg.methods.__path__):
        importlib.import_module(f"gold_seg.methods.{module.name}")
    for name in ELSEWHERE:
        importlib.import_module(f"gold_seg.{name}")
    return dict(sorted(DEFINED.items()))


def find_method(name: str, task: Task) -> type[Method]:
    """The class to build for this task."""
    known = method_classes()
    if name.endswith(".py"):
        kind = _method_in(Path(name))
    elif name.lower() in known:
        kind = known[name.lower()]
    else:
        raise unknown_name("method", name, known)
    if task not in kind.tasks:
        others = ", ".join(other for other, each in known.items() if task in each.tasks)
        raise UserError(f"The method '{name}' does not do {task}. These do: {others}.")
    return kind.for_task(task)


def method_settings(kind: type[Method], task: Task, values: Mapping[str, Any]) -> Any:
    kind = kind.for_task(task)
    return build_settings(kind.Settings, {**kind.task_defaults.get(task, {}), **values}, "method")


def build_method(name: str, network: Network, source: Source | None = None, seed: int = 0, **values: Any) -> Method:
    kind = find_method(name, network.task)
    return kind(network, method_settings(kind, network.task, values), source, seed)


@contextmanager
def applied(name: str, network: Network, source: Source | None = None) -> Iterator[Method]:
    """A method with its defaults, which gives the model back at the end."""
    method = build_method(name, network, source)
    try:
        yield method
    finally:
        method.remove()


def _method_in(path: Path) -> type[Method]:
    if not path.is_file():
        raise UserError(f"The method file {path} does not exist.")
    defined = runpy.run_path(str(path), run_name=FILE_MODULE).values()
    kinds = [each for each in defined if isinstance(each, type) and issubclass(each, Method)]
    kinds = [each for each in kinds if each.__module__ == FILE_MODULE and "name" in vars(each)]
    if len(kinds) != 1:
        raise UserError(f"{path} must define one subclass of gold_seg.Method with a name, and defines {len(kinds)}.")
    return kinds[0]
