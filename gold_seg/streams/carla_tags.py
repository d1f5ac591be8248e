"""CarlaTTA's 14 classes, and how CARLA's tags and colours map to them."""

from typing import Literal, NamedTuple

import numpy as np

from gold_seg.streams.base import IGNORE

Colour = tuple[int, int, int]
#: CARLA renumbered its tags in 0.9.14. CarlaTTA was recorded with the old numbers.
Numbering = Literal["old", "new"]


class _Class(NamedTuple):
    name: str
    old_tag: int
    new_tags: tuple[int, ...]
    colour: Colour
    #: Colours that `ColorConverter.CityScapesPalette` also gives this class, in one release or another.
    other_colours: tuple[Colour, ...] = ()


_TABLE = (
    _Class("road", 7, (1,), (128, 64, 128)),
    _Class("sidewalk", 8, (2,), (244, 35, 232)),
    _Class("building", 1, (3,), (70, 70, 70)),
    _Class("wall", 11, (4,), (102, 102, 156)),
    _Class("fence", 2, (5,), (190, 153, 153), ((100, 40, 40),)),
    _Class("pole", 5, (6,), (153, 153, 153)),
    _Class("traffic light", 18, (7,), (250, 170, 30)),
    _Class("traffic sign", 12, (8,), (220, 220, 0)),
    _Class("vegetation", 9, (9,), (107, 142, 35)),
    _Class("terrain", 22, (10,), (152, 251, 152), ((145, 170, 100),)),
    _Class("sky", 13, (11,), (70, 130, 180)),
    _Class("person", 4, (12, 13), (220, 20, 60), ((255, 0, 0),)),
    _Class(
        "vehicle",
        10,
        (14, 15, 16, 17, 18, 19),
        (0, 0, 142),
        ((0, 0, 70), (0, 60, 100), (0, 80, 100), (0, 0, 230), (119, 11, 32)),
    ),
    _Class("road line", 6, (24,), (157, 234, 50)),
)
# Unlabelled, other (two releases), static, dynamic, water, ground, bridge, rail track and guard rail.
_IGNORED_COLOURS = (
    *((0, 0, 0), (55, 90, 80), (250, 170, 160), (110, 190, 160), (170, 120, 50)),
    *((45, 60, 150), (81, 0, 81), (150, 100, 100), (230, 150, 140), (180, 165, 180)),
)

CLASSES = tuple(entry.name for entry in _TABLE)
PALETTE = tuple(entry.colour for entry in _TABLE)
OTHER_COLOURS = tuple(entry.other_colours for entry in _TABLE)
#: The class id of each tag. Other tags are ignored.
TAGS: dict[Numbering, dict[int, int]] = {
    "old": {entry.old_tag: index for index, entry in enumerate(_TABLE)},
    "new": {tag: index for index, entry in enumerate(_TABLE) for tag in entry.new_tags},
}
HIGHEST_TAG: dict[Numbering, int] = {"old": 22, "new": 28}
#: The class id of each of CARLA's label colours.
COLOURS: dict[Colour, int] = dict.fromkeys(_IGNORED_COLOURS, IGNORE) | {
    colour: index for index, entry in enumerate(_TABLE) for colour in (entry.colour, *entry.other_colours)
}


def tags_to_ids(tags: np.ndarray, numbering: Numbering) -> np.ndarray:
    """Map a uint8 array of tags to class ids and `IGNORE`."""
    table = np.full(256, IGNORE, np.uint8)
    table[list(TAGS[numbering])] = list(TAGS[numbering].values())
    return table[tags]


def ids_to_tags(ids: np.ndarray) -> np.ndarray:
    """Map a uint8 array of class ids to CarlaTTA's tags. `IGNORE` becomes 0, CARLA's "unlabelled"."""
    table = np.zeros(256, np.uint8)
    table[: len(_TABLE)] = [entry.old_tag for entry in _TABLE]
    return table[ids]
