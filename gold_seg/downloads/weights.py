"""Published weights under the names that the models in configs/models/ use. No code of a download is run."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from gold_seg.models.files.checkpoints import read_checkpoint
from gold_seg.storage import FORMAT, replacing

_ESPNET_NAMES = {
    r"^encoder\.classifier": "deep_classes",
    r"^encoder\.": "",
    r"\.conv\.weight": ".weight",
    r"^(level1|conv)\.weight": r"\1.conv.weight",
    r"\.bn\.(bn|act)\.": r".\1.",
    r"\.c1\.": ".reduce.",
    r"\.d(\d+)\.": lambda found: f".branches.{int(found[1]).bit_length() - 1}.",
}
CITYSCAPES_CLASSES = 19


def convert(model: str, published: Path, out: Path) -> None:
    read = {"espnet": _espnet, "efficientvit": _efficientvit}[model]
    weights = {name: each.contiguous() for name, each in read(published).items()}
    with replacing(out) as partial:
        partial.write_bytes(safetensors.torch.save(weights, {"format": str(FORMAT)}))


def _espnet(published: Path) -> dict[str, Tensor]:
    weights = {_renamed(name, _ESPNET_NAMES): each for name, each in read_checkpoint(published).state_dict.items()}
    # Their last class is "unlabelled", which their evaluation doesn't score either.
    return weights | {"classifier.weight": weights["classifier.weight"][:, :CITYSCAPES_CLASSES]}


def _efficientvit(published: Path) -> dict[str, Tensor]:
    """The model reads its authors' names itself."""
    return read_checkpoint(published).state_dict


def _renamed(name: str, rules: Mapping[str, Any]) -> str:
    for pattern, replacement in rules.items():
        name = re.sub(pattern, replacement, name)
    return name
