"""How CARLA's tags and colours map to CarlaTTA's classes."""

from typing import Literal

import numpy as np

from gold_seg.carla_classes import TABLE, Colour
from gold_seg.streams.base import IGNORE

#: CARLA renumbered its tags in 0.9.14. CarlaTTA was recorded with the old numbers.
Numbering = Literal["old", "new"]


# Unlabelled, other (two releases), static, dynamic, water, ground, bridge, rail track and guard rail.
_IGNORED_COLOURS = (
    *((0, 0, 0), (55, 90, 80), (250, 170, 160), (110, 190, 160), (170, 120, 50)),
    *((45, 60, 150), (81, 0, 81), (150, 100, 100), (230, 150, 140), (180, 165, 180)),
)

OTHER_COLOURS = tuple(entry.other_colours for entry in TABLE)
#: The class id of each tag. Other tags are ignored.
TAGS: dict[Numbering, dict[int, int]] = {
    "old": {entry.old_tag: index for index, entry in enumerate(TABLE)},
    "new": {tag: index for index, entry in enumerate(TABLE) for tag in entry.new_tags},
}
HIGHEST_TAG: dict[Numbering, int] = {"old": 22, "new": 28}
#: The class id of each of CARLA's label colours.
COLOURS: dict[Colour, int] = dict.fromkeys(_IGNORED_COLOURS, IGNORE) | {
    colour: index for index, entry in enumerate(TABLE) for colour in (entry.colour, *entry.other_colours)
}


def tags_to_ids(tags: np.ndarray, numbering: Numbering) -> np.ndarray:
    """Map a uint8 array of tags to class ids and `IGNORE`."""
    table = np.full(256, IGNORE, np.uint8)
    table[list(TAGS[numbering])] = list(TAGS[numbering].values())
    return table[tags]


def ids_to_tags(ids: np.ndarray) -> np.ndarray:
    """Map a uint8 array of class ids to CarlaTTA's tags. `IGNORE` becomes 0, CARLA's "unlabelled"."""
    table = np.zeros(256, np.uint8)
    table[: len(TABLE)] = [entry.old_tag for entry in TABLE]
    return table[ids]
