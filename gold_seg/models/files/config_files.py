"""mmengine configs, however an editor saved them."""

import ast
import io
import logging
import os
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any
from unittest import mock

from mmengine.config import Config
from mmengine.config import config as mmengine_config
from mmengine.config.utils import MODULE2PACKAGE

from gold_seg.errors import UserError
from gold_seg.models.files.model_files import import_modules, importing_from, refuse_model_file
from gold_seg.streams.text_files import read_text

SUFFIXES = (".py", ".json", ".yaml", ".yml")
MAX_BYTES = 16 * 2**20


def read_config_file(path: str | os.PathLike[str]) -> Config:
    """Read a config and its `_base_` files. A Python config is a program, and reading it runs it."""
    path = Path(path).expanduser()
    refuse_model_file(path)
    if not path.exists():
        raise UserError(f"The config {path} does not exist.")
    if path.is_dir() or path.suffix not in SUFFIXES:
        raise UserError(f"{path} is not a config: a config is a file whose name ends in {', '.join(SUFFIXES)}.")
    folders = [path.resolve().parent, Path.cwd()]
    opened: dict[Path, str] = {}

    def open_and_note(name: str, mode: str = "r", **options: Any) -> IO[Any]:
        if mode != "r":
            return Path(name).open(mode, **options)
        if (file := Path(name).resolve(strict=True)) not in opened:
            opened[file] = _read_config(Path(name))
        return io.StringIO(opened[file])

    try:
        # mmengine opens each file of the chain as strict UTF-8 and has no option for it. It also looks for
        # "mmseg::" bases by upstream's distribution name, whereas the import name finds the fork too.
        with (
            mock.patch.object(mmengine_config, "open", open_and_note, create=True),
            mock.patch.dict(MODULE2PACKAGE, mmseg="mmseg"),
            importing_from(*folders),
        ):
            config = Config.fromfile(str(path), import_custom_modules=False)
        # mmengine also opens temporary copies, which are gone by now.
        _import_custom(config, [*folders, *(file.parent for file in opened if file.exists())], path)
        return config
    except UserError:
        raise
    except RecursionError:
        raise UserError(f"The config {path} cannot be read: its _base_ files include each other.") from None
    except FileNotFoundError as error:
        raise UserError(f"The config {path} needs a file that does not exist: {error.filename or error}") from error
    except Exception as error:
        lines = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        place = f" (line {lines[0].lineno} of {lines[0].filename})" if lines else ""
        raise UserError(f"The config {path} cannot be read{place}: {type(error).__name__}: {error}") from error


def custom_modules(config: Mapping[str, Any]) -> list[str]:
    """Those in `custom_imports`, and those in which a `type` such as "my_backbone.Tiny" may lie."""
    return [
        *_listed_modules(config),
        *_modules_of_types(config.get("model")),
        *_modules_of_types(config.get("test_pipeline")),
    ]


def _listed_modules(config: Mapping[str, Any]) -> list[str]:
    names = (config.get("custom_imports") or {}).get("imports") or []
    return [names] if isinstance(names, str) else list(names)


def _modules_of_types(node: Any) -> Iterator[str]:
    if isinstance(node, Mapping):
        if isinstance(kind := node.get("type"), str) and "." in kind:
            yield kind.rpartition(".")[0]
        node = list(node.values())
    for child in node if isinstance(node, list | tuple) else ():
        yield from _modules_of_types(child)


def _import_custom(config: Any, folders: list[Path], path: Path) -> None:
    for name in custom_modules(config):
        # Before its dot, a type may also have one of mmengine's scopes.
        files = (folder / f"{name.replace('.', '/')}{end}" for folder in folders for end in (".py", "/__init__.py"))
        if name not in _listed_modules(config) and not any(file.is_file() for file in files):
            continue
        try:
            import_modules([name], folders, f"The config {path}")
        except UserError as error:
            if not config.get("custom_imports", {}).get("allow_failed_imports"):
                raise
            logging.getLogger(__name__).warning("%s", error)


def _read_config(path: Path) -> str:
    text = read_text(path, "config", MAX_BYTES)
    if path.suffix == ".py":
        try:
            ast.parse(text)  # mmengine's own error would not say which file of the chain it is
        except SyntaxError as error:
            raise UserError(f"The config {path} is not valid Python: {error.msg}, in line {error.lineno}.") from None
    return text
