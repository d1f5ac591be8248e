"""The part of a run's settings that says which model to load, and how."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass
class ModelSettings:
    """`model` is an mmseg config's entries, or a name such as FILE.py:FUNCTION."""

    task: Literal["segmentation", "classification"]
    model: dict[str, Any] | str
    checkpoint: str | None = None
    trust_checkpoint: bool = False
    #: The modules of an mmseg config's `custom_imports`, each with the folder where it was found.
    imports: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    device: str = "auto"
    amp: bool = False
