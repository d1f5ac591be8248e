"""An mmseg data set's `ann_file`, however an editor saved it. mmseg takes each line for a frame, even an empty one."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gold_seg.errors import UserError
from gold_seg.streams.image_files import SUFFIXES
from gold_seg.streams.text_files import read_lines

_NOT_LISTS = (".json", ".pkl", ".pickle", ".yaml", ".yml", ".xml")


def list_file_of(options: dict[str, Any]) -> Path | None:
    if not options.get("ann_file"):
        return None
    path = Path(options.get("data_root") or "", options["ann_file"])
    if not path.exists():
        raise UserError(f"The list of frames {path} does not exist.")
    return path if path.is_file() and path.suffix.lower() not in _NOT_LISTS else None


@contextmanager
def tidied(options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The data set's options, with a plain copy of its list."""
    path = list_file_of(options)
    if path is None:
        yield options
        return
    names = [line.replace("\\", "/") for line in read_lines(path, "list of frames")]
    if not names:
        raise UserError(f"The list of frames {path} is empty.")
    folder = Path(options.get("data_root") or "", (options.get("data_prefix") or {}).get("img_path") or "")
    if options.get("img_suffix") != "" and all(
        name.lower().endswith(SUFFIXES) and (folder / name).is_file() for name in names
    ):
        # mmseg adds the suffix itself.
        names = [name.removesuffix(options.get("img_suffix") or Path(name).suffix) for name in names]
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, path.name)
        copy.write_text("\n".join(names), encoding="utf-8")
        yield options | {"ann_file": str(copy)}
