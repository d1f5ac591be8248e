"""Files that are whole or absent, and that carry a format version."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from gold_seg.errors import UserError

FORMAT = 1
#: The newest format of the kinds of file that have more than one.
NEWEST = {"calibration": 2}


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to. It takes the place of `path` only once it is whole and on the disk."""
    partial = path.with_name(f".partial-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise UserError(f"Can't write {path}: {error.strerror or error}. What was saved before is intact.") from error
    finally:
        if partial.exists():
            partial.unlink()


def require_writable(path: Path) -> None:
    """Before long work whose result goes to `path`."""
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        cause = "it is a folder" if path.is_dir() else f"{folder} is not a folder that can be written to"
        raise UserError(f"Can't write {path}: {cause}.")


def tensor_digest(tensor: Tensor) -> str:
    return hashlib.sha256(tensor.cpu().numpy().tobytes()).hexdigest()


def write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps({"format": FORMAT, **content}, indent=2) + "\n", encoding="utf-8")


def save_tree(path: Path, kind: str, tree: Any, version: int = FORMAT) -> None:
    """Write nested dicts, lists, tuples, plain values and tensors as safetensors. `kind` says what the file is."""
    tensors: dict[str, Tensor] = {}
    layout = json.dumps(_flatten(tree, tensors))
    with replacing(path) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, {"format": str(version), "kind": kind, "layout": layout}))


def load_tree(path: Path, kind: str) -> Any:
    if not path.is_file():
        raise UserError(f"The {kind} file {path} does not exist.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            if header.get("kind") != kind:
                raise UserError(f"{path} is not a gold-seg {kind} file.")
            if not 1 <= int(header["format"]) <= (newest := NEWEST.get(kind, FORMAT)):
                raise UserError(f"{path} has format {header['format']}, and this gold-seg reads {newest}. Upgrade it.")
            return _unflatten(json.loads(header["layout"]), file)
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise UserError(f"{path} is damaged, or is not a gold-seg {kind} file: {error}") from error


def _flatten(node: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(node, Tensor):
        key = str(len(tensors))
        tensors[key] = node.detach().to("cpu", copy=True, memory_format=torch.contiguous_format).contiguous()
        # Memory layout decides the order of sums, and a resumed run must repeat them to the bit.
        return {"tensor": key, "strides": torch.empty_like(node, device="meta").stride()}
    if isinstance(node, dict):
        return {"dict": [[key, _flatten(value, tensors)] for key, value in node.items()]}
    if isinstance(node, list | tuple):
        return {"list" if isinstance(node, list) else "tuple": [_flatten(item, tensors) for item in node]}
    # mmengine's pure-Python configs hold classes, which its registries also find by their full name.
    return f"{node.__module__}.{node.__qualname__}" if callable(node) else node


def _unflatten(node: Any, file: Any) -> Any:
    match node:
        case {"tensor": key, "strides": strides}:
            stored = file.get_tensor(key)
            return torch.empty_strided(stored.shape, strides, dtype=stored.dtype).copy_(stored)
        case {"dict": pairs}:
            return {key: _unflatten(value, file) for key, value in pairs}
        case {"list": items}:
            return [_unflatten(item, file) for item in items]
        case {"tuple": items}:
            return tuple(_unflatten(item, file) for item in items)
    return node
