"""The part of a run's settings that says which model to load, and how."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field

Height = Annotated[int, Field(ge=8, le=8192)]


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
    #: Frames are scaled to this height for a segmentor, and its predictions back.
    height: Height | None = None
    #: The user's own classes: a CSV file, or its rows.
    class_map: list[dict[str, Any]] | str | None = None
    device: str = "auto"
    amp: bool = False
