"""A model's weights as an ordinary checkpoint."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from gold_seg.models.files.checkpoints import with_record
from gold_seg.models.files.origin import as_loaded, origin_of
from gold_seg.storage import FORMAT


def write_checkpoint(model: nn.Module, path: Path, classes: list[str], palette: list[list[int]] | None) -> None:
    """With a `palette` it has mmseg's layout, and otherwise it is a bare state dict."""
    # Through a Python file, a full disk is an OSError like any other.
    with as_loaded(model), path.open("wb") as file:
        content: dict[str, Any] = model.state_dict()
        if palette is not None:
            meta = {"dataset_meta": {"classes": classes, "palette": palette}}
            content = {"format": FORMAT, "state_dict": content, "meta": meta}
        torch.save(with_record(content, origin_of(model).trained_on), file)
