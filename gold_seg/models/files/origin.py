"""What a model keeps of how its weights came to it, so that new ones can be saved in the same form."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from gold_seg.errors import UserError

#: The entry of a checkpoint's metadata, or of a transformers config, that holds our record as JSON.
KEY, FORMAT = "gold_seg", 1
_ATTRIBUTE = "_gold_seg_origin"


@dataclass
class Origin:
    #: What `finetune` recorded of the frames that the weights were trained on.
    trained_on: Any = None
    #: Which layers were in training mode when weights were loaded, if that is known. A new module's all are.
    training: dict[str, bool] | None = None
    #: The types that tensors had before they were made float32.
    types: dict[str, torch.dtype] = field(default_factory=dict)
    #: A transformers model's image processor.
    processor: Any = None


def origin_of(model: nn.Module) -> Origin:
    return vars(model).get(_ATTRIBUTE) or Origin()


def note(model: nn.Module, **facts: Any) -> None:
    origin = Origin(**vars(origin_of(model)) | facts)
    if origin != Origin() or _ATTRIBUTE in vars(model):
        vars(model)[_ATTRIBUTE] = origin


def to_float32(model: nn.Module) -> None:
    """For training. A checkpoint that is written of it has the types that it had."""
    types = {name: each.dtype for name, each in model.state_dict().items() if each.is_floating_point()}
    if any(each != torch.float for each in types.values()):
        note(model, types=types)
        model.float()


@contextmanager
def as_loaded(model: nn.Module) -> Iterator[None]:
    """In the mode in which it takes weights. LoRA's `eval()` adds to them, and would do so again after loading."""
    modes = origin_of(model).training or {}
    try:
        for name, module in model.named_modules():
            if module.training != modes.get(name, True):
                module.train(modes.get(name, True))
        yield
    finally:
        model.eval()


def record_text(trained_on: Any) -> str:
    return json.dumps({"format": FORMAT, "trained_on": trained_on})


def read_record(text: Any, source: object) -> Any:
    """The inverse of `record_text`, and None for None."""
    if text is None:
        return None
    try:
        record = json.loads(text)
        if record["format"] > FORMAT:
            raise UserError(f"{source} has a record of format {record['format']}. Upgrade gold-seg to read it.")
        return record["trained_on"]
    except (ValueError, TypeError, KeyError):
        raise UserError(f"In {source}, the record of the frames that it was trained on is damaged.") from None
