"""From the ids in a label file to those that are scored, as mmseg's `LoadAnnotations` and `IoUMetric` go."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from gold_seg.carla_classes import Colour
from gold_seg.streams.base import IGNORE, NO_CLASS

FormatName = Literal["auto", "ids", "binary", "colours", "carla-old", "carla-new", "cityscapes"]


@dataclass(frozen=True)
class LabelRules:
    """All but `format` bear only on labels that hold ids."""

    format: FormatName = "auto"
    reduce_zero_label: bool = False
    #: For a data set of which the model has some classes.
    label_map: Mapping[int, int] | None = None
    #: The metric's: pixels with this id are left out.
    ignore_index: int = IGNORE
    #: The data set's own `ignore_index`, which mmseg's metric doesn't know of.
    void_id: int | None = None
    #: From a class map: the class of each id that it lists, and of each colour in the model's palette.
    user_ids: Mapping[int, int] | None = None
    user_colours: Mapping[Colour, int] | None = None
    #: Whether `data.label_names` is refused for labels that hold no names.
    names_must_apply: bool = True

    @property
    def renumbers(self) -> bool:
        return self.reduce_zero_label or bool(self.label_map or self.user_ids) or self.ignore_index != IGNORE

    def scored_id(self, stored: int, classes: int) -> int | None:
        """A class, `IGNORE` or `NO_CLASS`. None for an id that has no meaning."""
        number = stored
        if self.reduce_zero_label:
            number = IGNORE if stored in (0, IGNORE) else stored - 1
        number = (self.label_map or {}).get(number, number)
        if self.user_ids:
            return IGNORE if number == self.ignore_index != IGNORE else self.user_ids.get(number, IGNORE)
        if number == self.ignore_index:
            return IGNORE
        if number < classes:
            return number
        return NO_CLASS if number in (IGNORE, self.void_id) and classes <= NO_CLASS else None

    def notice(self) -> str:
        said = {
            "0 is unlabelled and the classes start at 1 (data.reduce_zero_label)": self.reduce_zero_label,
            "they are renumbered to the data set's chosen classes": self.label_map,
            f"id {self.ignore_index} is left out of the score (data.ignore_index)": self.ignore_index != IGNORE,
            f"id {self.void_id} is scored, as the evaluator has another ignore_index than the data set "
            "(data.ignore_index)": self.void_id not in (None, IGNORE, self.ignore_index),
        }
        parts = [text for text, applies in said.items() if applies]
        return f"In the labels, {', and '.join(parts)}." if parts else ""
