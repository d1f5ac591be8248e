"""From the names that an annotation tool stores to a model's classes."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from gold_seg import carla_classes
from gold_seg.errors import UserError, unknown_name
from gold_seg.streams.base import IGNORE

_BACKGROUND = ("background", "bg")
#: Names that leave pixels out of the score on purpose: labelme's and VOC's, then Cityscapes' unscored classes.
VOID = {
    *("ignore", "ignored", "void", "unlabeled", "unlabelled", *_BACKGROUND),
    *("ego vehicle", "rectification border", "out of roi", "static", "dynamic", "ground", "parking", "rail track"),
    *("guard rail", "bridge", "tunnel", "polegroup", "caravan", "trailer"),
}
#: The classes of Cityscapes that CarlaTTA merges, as it does their colours and tags.
_MERGED = {"rider": "person", **dict.fromkeys(("car", "truck", "bus", "train", "motorcycle", "bicycle"), "vehicle")}


class ClassNames:
    """`renamed` is `data.label_names`: a label's name, and the model's class for it by name or id."""

    def __init__(self, classes: Sequence[str], renamed: Mapping[str, object] | None = None) -> None:
        self._classes = classes
        self._ids = {plain_name(name): number for number, name in reversed(list(enumerate(classes)))}
        self._exact = {name: number for number, name in reversed(list(enumerate(classes)))}
        self._renamed = {plain_name(str(name)): self._target(target) for name, target in (renamed or {}).items()}
        self.renames = bool(renamed)
        if tuple(classes) == carla_classes.CLASSES:
            self._ids |= {name: self._ids[merged] for name, merged in _MERGED.items()}
        #: Whether any labels that hold names have been opened.
        self.used = False
        #: The class of the pixels that no shape covers.
        self.background = next((found for name in _BACKGROUND if (found := self.find(name)) is not None), IGNORE)

    def find(self, name: str) -> int | None:
        plain = plain_name(name)
        return self._renamed.get(plain, self._exact.get(name, self._ids.get(plain)))

    def id(self, name: str) -> int:
        if (found := self.find(name)) is not None:
            return found
        return self.background if plain_name(name) in _BACKGROUND else IGNORE

    def fits(self, names: Iterable[str]) -> bool:
        """Whether any of the names, the background aside, is one of the model's classes."""
        return any(self.id(name) not in (IGNORE, self.background) for name in names)

    def check(self, names: Iterable[str], source: Path) -> str:
        """A notice of the names that are left out. Raises `UserError` if that is all of them."""
        if len(self._classes) > IGNORE:
            raise UserError(f"Labels can be scored for up to {IGNORE} classes, and the model has {len(self._classes)}.")
        self.used, used = True, sorted(set(names))
        unknown = [name for name in used if self.find(name) is None and plain_name(name) not in VOID]
        remedy = "To give a name a class, set --cfg-options data.label_names.NAME=CLASS, by the class's name or id."
        if not self.fits(used) and (unknown or self.background == IGNORE):
            raise UserError(
                f"The labels in {source} name none of the model's classes. They have {_some(used) or 'no shapes'}, "
                f"and the model has {_some(self._classes)}. {remedy} To be scored in your own classes, use --class-map."
            )
        return (
            f"In {source}, {_some(unknown)} are no classes of the model, and are not scored. {remedy}"
            if unknown
            else ""
        )

    def _target(self, target: object) -> int:
        if target is None or target == IGNORE:
            return IGNORE
        if type(target) is int and 0 <= target < len(self._classes):
            return target
        if plain_name(str(target)) not in self._ids:
            raise unknown_name("class in data.label_names", str(target), list(self._classes))
        return self._ids[plain_name(str(target))]


def plain_name(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFC", name)).strip().casefold()


def _some(names: Sequence[str]) -> str:
    return ", ".join(f"'{name}'" for name in names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
