"""What a graph is to be like."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from gold_seg.errors import UserError, unknown_name

if TYPE_CHECKING:
    from gold_seg.models.segmentation.class_map import ClassMap

PRECISIONS = ("fp32", "fp16", "int8")
LOWEST_OPSET, USUAL_OPSET, HIGHEST_OPSET = 17, 20, 22
#: Of a longer input, this many evenly spaced frames set the ranges of int8.
MOST_FRAMES = 32
#: Each camera's guard is traced on its own.
MOST_CAMERAS = 64


@dataclass(frozen=True)
class GraphOptions:
    precision: str = "fp32"
    opset: int = USUAL_OPSET
    #: Of a graph that adapts: row i of its batch is camera i, with a state of its own.
    cameras: int | None = None
    class_map: "ClassMap | None" = None
    #: Whether the module gives sums of probabilities in the place of logits, as mmseg's mask heads do.
    from_scores: bool = False

    def __post_init__(self) -> None:
        if self.precision not in PRECISIONS:
            raise unknown_name("precision", str(self.precision), PRECISIONS)
        if self.opset not in range(LOWEST_OPSET, HIGHEST_OPSET + 1):
            raise UserError(f"The opset must be between {LOWEST_OPSET} and {HIGHEST_OPSET}, not {self.opset}.")
        if self.cameras is not None and self.cameras not in range(1, MOST_CAMERAS + 1):
            raise UserError(f"A graph has between 1 and {MOST_CAMERAS} cameras, not {self.cameras!r}.")

    def require_frames(self, given: bool) -> None:
        if self.precision == "int8" and not given:
            raise UserError(
                "int8 takes its ranges from frames like those that the graph will see. Pass some as --input, or as "
                "input= in Python."
            )
