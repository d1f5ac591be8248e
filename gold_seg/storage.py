"""Files that are whole or absent, have one writer, and carry a format version and a checksum.

PyTorch is imported where it is used, since pictures, reports and downloads start without it.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import safetensors
from filelock import BaseFileLock, FileLock, Timeout

from gold_seg.errors import UserError

if TYPE_CHECKING:
    from torch import Tensor

FORMAT = 1
#: Of the files of tensors, and of a state from Python. `gold_seg.migrate` brings earlier ones up to it.
TREE_FORMAT = 3


@contextmanager
def claimed(out: Path, inputs: Iterable[object] = (), kind: str | None = None) -> Iterator[None]:
    """Around the work whose result goes to `out`, which must pass `require_new` and have no other writer."""
    require_new(out, inputs, kind)
    with locked(out):
        yield


def require_new(out: Path, inputs: Iterable[object], kind: str | None = None) -> None:
    """`out` can be written, and is none of the paths `inputs`.

    With `kind`, only a file of that kind is replaced. That also keeps inputs that no flag names, such as a base config.
    """
    require_writable(out)
    if out.exists():
        given = (Path(str(each)).expanduser() for each in inputs if each)
        if any(each.exists() and out.samefile(each) for each in given):
            raise UserError(f"--out {out} is one of the inputs, which would be lost. Choose another name.")
        if kind and out.stat().st_size and not _replaceable(out, kind):
            raise UserError(f"--out {out} is not a gold-seg {kind} file, and would be lost. Choose another name.")


@contextmanager
def holding(lock_file: Path, refusal: str) -> Iterator[BaseFileLock]:
    """Hold a lock, or stop with `refusal`. A thread may nest it, and it goes with the process, however that ends."""
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    try:
        acquired = FileLock(lock_file.resolve(), timeout=0, is_singleton=True).acquire()
    except Timeout:
        raise UserError(refusal) from None
    with acquired as lock:
        yield lock


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Be the only writer of `path`."""
    file = path.parent / f".{path.name}.lock"
    with holding(file, f"Another command is writing {path}. Wait for it, or choose another name.") as lock:
        try:
            yield
        finally:
            if lock.lock_counter == 1:
                with suppress(OSError):
                    Path(lock.lock_file).unlink()  # while it is held, or it might be the next writer's


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Around code that writes `path`, so that its failure names the file."""
    try:
        yield
    except OSError as error:
        raise UserError(f"Can't write {path}: {error.strerror or error}. What was saved before is intact.") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to. It takes the place of `path` only once it is whole and on the disk."""
    partial = path.with_name(f".partial-{path.name}")
    with writing(path), locked(path):
        try:
            yield partial
            settle(partial, path)
        finally:
            with suppress(OSError):
                partial.unlink()


def settle(partial: Path, path: Path) -> None:
    with partial.open("rb+") as file:
        os.fsync(file.fileno())
    partial.replace(path)


def require_writable(path: Path) -> None:
    """Before long work whose result goes to `path`."""
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        cause = "it is a folder" if path.is_dir() else f"{folder} is not a folder that can be written to"
        raise UserError(f"Can't write {path}: {cause}.")


def tensor_digest(tensor: Tensor) -> str:
    return hashlib.sha256(tensor.cpu().numpy().tobytes()).hexdigest()


def tree_digest(tree: Any) -> str:
    """A checksum of what `save_tree` takes, which is the same on every device and in every memory layout."""
    import torch

    digest = hashlib.sha256()

    def add(node: Any) -> None:
        if isinstance(node, torch.Tensor):
            digest.update(f"{node.dtype}{list(node.shape)}".encode())
            flat = torch.empty(node.numel(), dtype=node.dtype).copy_(node.detach().flatten())
            digest.update(flat.view(torch.uint8).numpy().data)
        elif isinstance(node, dict | list | tuple):
            digest.update(f"[{len(node)}".encode())
            for item in node.items() if isinstance(node, dict) else node:
                add(item)
        else:
            digest.update(f"{json.dumps(_flatten(node, {}), default=str)},".encode())

    add(tree)
    return digest.hexdigest()


def write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps({"format": FORMAT, **content}, indent=2) + "\n", encoding="utf-8")


def save_tree(path: Path, kind: str, tree: Any) -> None:
    """Write nested dicts, lists, tuples, plain values and tensors as safetensors. `kind` says what the file is."""
    import safetensors.torch

    tensors: dict[str, Tensor] = {}
    layout = json.dumps(_flatten(tree, tensors))
    header = {
        "format": str(TREE_FORMAT),
        "kind": kind,
        "layout": layout,
        "sha256": tree_digest([layout, [*tensors.values()]]),
    }
    with replacing(path) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, header))


def load_tree(path: Path, kind: str) -> Any:
    if not path.is_file():
        raise UserError(f"The {kind} file {path} does not exist.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            if header.get("kind") != kind:
                raise UserError(f"{path} is not a gold-seg {kind} file.")
            if not 1 <= int(header["format"]) <= TREE_FORMAT:
                raise UserError(f"{path} has format {header['format']}, from a newer gold-seg. Upgrade this one.")
            tensors = {key: file.get_tensor(key) for key in sorted(file.keys(), key=int)}
            if "sha256" in header and header["sha256"] != tree_digest([header["layout"], [*tensors.values()]]):
                raise UserError(f"{path} is damaged: its content does not match its checksum. Copy or make it again.")
            return _unflatten(json.loads(header["layout"]), tensors)
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise UserError(f"{path} is damaged, or is not a gold-seg {kind} file: {error}") from error


def _replaceable(path: Path, kind: str) -> bool:
    try:
        with safetensors.safe_open(path, "pt") as file:
            return (file.metadata() or {}).get("kind") == kind
    except safetensors.SafetensorError:
        return path.suffix == ".safetensors"  # a damaged one


def _flatten(node: Any, tensors: dict[str, Tensor]) -> Any:
    import torch

    if isinstance(node, torch.Tensor):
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


def _unflatten(node: Any, tensors: dict[str, Tensor]) -> Any:
    import torch

    match node:
        case {"tensor": key, "strides": strides}:
            stored = tensors[key]
            return torch.empty_strided(stored.shape, strides, dtype=stored.dtype).copy_(stored)
        case {"dict": pairs}:
            return {key: _unflatten(value, tensors) for key, value in pairs}
        case {"list": items}:
            return [_unflatten(item, tensors) for item in items]
        case {"tuple": items}:
            return tuple(_unflatten(item, tensors) for item in items)
    return node
