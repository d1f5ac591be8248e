"""Figures per step: to a JSON Lines file, and to mmengine's visualiser back ends."""

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gold_seg.errors import UserError
from gold_seg.storage import FORMAT, writing


class StepLog:
    """`keep` is the size in bytes that the file had when the state was saved. Later lines are written again."""

    def __init__(self, path: Path, keep: int, backends: Sequence[Mapping[str, Any]]) -> None:
        if keep and (not path.is_file() or path.stat().st_size < keep):
            raise UserError(f"{path} is shorter than when the state was saved. Start again with --overwrite.")
        self.path = path
        self.backends = [_backend(config, path.parent / "vis_data") for config in backends]
        self.file = path.open("ab", buffering=0)
        self.file.truncate(keep)

    def add(self, record: Mapping[str, Any]) -> None:
        line = (json.dumps({"format": FORMAT, **_finite(record)}) + "\n").encode()
        with writing(self.path):
            while line:
                line = line[self.file.write(line) :]
        for backend in self.backends:
            backend.add_scalars(dict(_scalars(record, "")), step=record["index"])

    def sync(self) -> int:
        """Put the lines on the disk, and return their size."""
        os.fsync(self.file.fileno())
        return self.path.stat().st_size

    def gate_open_share(self, camera: str | None = None) -> float | None:
        """The fraction of all steps, or of one camera's, on which the method's gate was open, if it has one."""
        steps = opened = 0
        with self.path.open("rb") as lines:
            for step in map(json.loads, lines):
                if "shift" in (signals := step["signals"]) and camera in (None, step.get("camera")):
                    steps, opened = steps + 1, opened + bool(signals.get("gate", signals.get("share")))
        return opened / steps if steps else None

    def close(self) -> None:
        self.file.close()
        for backend in self.backends:
            backend.close()


def _backend(config: Mapping[str, Any], folder: Path) -> Any:
    from mmengine.registry import VISBACKENDS

    try:
        backend = VISBACKENDS.build({"save_dir": str(folder), **config})
        # A back end imports its library at first use.
        backend.experiment  # noqa: B018
    except (ImportError, KeyError, TypeError) as error:
        raise UserError(f"The entry {dict(config)} of vis_backends can't be used: {error}") from error
    return backend


def _finite(node: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(node, Mapping):
        return {key: _finite(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_finite(item) for item in node]
    if isinstance(node, float):
        return float(f"{node:.6g}") if math.isfinite(node) else None
    return node


def _scalars(record: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, float]]:
    for key, value in record.items():
        if isinstance(value, Mapping):
            yield from _scalars(value, f"{prefix}{key}/")
        elif isinstance(value, int | float) and key not in ("index", "count"):
            yield prefix + key, float(value)
