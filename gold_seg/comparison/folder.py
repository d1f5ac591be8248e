"""A comparison's folder, in which nothing that a person has made or changed is ever replaced."""

import hashlib
import json
import logging
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gold_seg.comparison.conditions import FILE_NAME as CONDITIONS
from gold_seg.comparison.contenders import digest, file_digest
from gold_seg.errors import UserError
from gold_seg.migrate.comparisons import files_written
from gold_seg.storage import load_tree, replacing, require_writable, save_tree, write_json

logger = logging.getLogger(__name__)
RESULTS, STATE, REPORT = "comparison.json", "comparison.safetensors", "report.html"
POINTS_PAGE, POINTS, TO_LABEL, TO_LABEL_LIST = "points.html", "points.json", "to_label", "to_label.txt"
#: The hashes of what was written, the comparisons that were archived, and the drives of one that has not ended.
WRITTEN, EARLIER, DRIVES = "written.json", "earlier", "drives.partial"
#: A comparison can't do without the first kind. The second is for people to edit, and stays if they have.
NEEDED, EDITABLE = (RESULTS, REPORT, POINTS_PAGE, POINTS), (CONDITIONS, TO_LABEL, TO_LABEL_LIST)
OUTPUTS = (*NEEDED, *EDITABLE, STATE, WRITTEN, DRIVES)


class Folder:
    """A file is ours to replace if it is as we wrote it."""

    def __init__(self, path: Path) -> None:
        self.path, self.written = path, {name: [_sha256(path / name)] for name in files_written(path)}
        with suppress(OSError, ValueError, LookupError, TypeError):
            self.written = dict(json.loads((path / WRITTEN).read_bytes())["sha256"])

    def is_free(self, name: str) -> bool:
        return not (self.path / name).exists() or _sha256(self.path / name) in self.written.get(name, ())

    def require_free(self) -> None:
        """Before long work."""
        require_writable(self.path / RESULTS)
        taken = [name for name in NEEDED if not self.is_free(name)]
        if taken := taken + [WRITTEN] * ((self.path / WRITTEN).exists() and not self.written):
            raise UserError(
                f"{self.path / taken[0]} is not as `gold-seg compare` wrote it, and would be lost. Move it away, or "
                "choose another --work-dir."
            )

    def write(self, files: Mapping[str, bytes]) -> None:
        self._note({name: hashlib.sha256(content).hexdigest() for name, content in files.items()})
        for name, content in files.items():
            if self._may_replace(name):
                with replacing(self.path / name) as partial:
                    partial.write_bytes(content)

    def write_folder(self, name: str, files: Iterable[tuple[str, bytes]]) -> None:
        """`files` have paths within it. With none, there is no folder."""
        if not self._may_replace(name):
            return
        partial = self.path / f".partial-{name}"
        shutil.rmtree(partial, ignore_errors=True)
        for inside, content in files:
            (partial / inside).parent.mkdir(parents=True, exist_ok=True)
            (partial / inside).write_bytes(content)
        self._note({name: _sha256(partial)})
        shutil.rmtree(self.path / name, ignore_errors=True)
        if partial.exists():
            partial.rename(self.path / name)

    def remove(self, names: Iterable[str]) -> None:
        for name in filter(self.is_free, names):
            (self.path / name).unlink(missing_ok=True)

    def archive(self) -> None:
        """Move the comparison to a folder of its own, where it still takes answers."""
        place = next(each for number in count(1) if not (each := self.path / EARLIER / str(number)).exists())
        place.mkdir(parents=True)
        write_json(place / WRITTEN, {"sha256": self.written})
        for name in (*NEEDED, *EDITABLE, STATE):
            if (self.path / name).exists() and (name == STATE or self.is_free(name)):
                (self.path / name).rename(place / name)
        logger.warning("The comparison that was in %s had a spot check, so it is kept as %s.", self.path, place)

    def _note(self, hashes: Mapping[str, str]) -> None:
        """Before writing, and beside the hash before it, so that a file is known as ours wherever a run is killed."""
        for name, new in hashes.items():
            ours = (self.path / name).exists() and self.is_free(name)
            self.written[name] = [new, _sha256(self.path / name)] if ours else [new]
        write_json(self.path / WRITTEN, {"sha256": self.written})

    def _may_replace(self, name: str) -> bool:
        if not (free := self.is_free(name)):
            hint = " It counts only when it is given as --conditions." * (name == CONDITIONS)
            logger.warning("%s has been edited, so it stays as it is.%s", self.path / name, hint)
        return free


def save_arrays(path: Path, kind: str, tree: Any) -> None:
    save_tree(path, kind, _packed(tree))


def load_arrays(path: Path, kind: str) -> Any:
    return _unpacked(load_tree(path, kind))


def _sha256(path: Path) -> str:
    if path.is_file():
        return file_digest(path)
    return digest({each.relative_to(path).as_posix(): file_digest(each) for each in path.rglob("*") if each.is_file()})


def _packed(node: Any) -> Any:
    """Arrays and bytes as tensors, which `save_tree` stores. Only bytes are uint8."""
    if isinstance(node, np.ndarray | bytes):
        return torch.tensor(np.frombuffer(node, np.uint8) if isinstance(node, bytes) else node)
    return _mapped(_packed, node)


def _unpacked(node: Any) -> Any:
    if isinstance(node, torch.Tensor):
        return node.numpy().tobytes() if node.dtype == torch.uint8 else node.numpy()
    return _mapped(_unpacked, node)


def _mapped(change: Callable[[Any], Any], node: Any) -> Any:
    if isinstance(node, dict):
        return {key: change(value) for key, value in node.items()}
    return [change(each) for each in node] if isinstance(node, list | tuple) else node
