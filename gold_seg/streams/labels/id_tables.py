"""How other people's tags, ids and colours map to a model's classes."""

from collections.abc import Sequence

from gold_seg import carla_classes
from gold_seg.carla_classes import Colour
from gold_seg.streams.base import IGNORE
from gold_seg.streams.labels import carla_tags
from gold_seg.streams.labels.carla_tags import Numbering

#: The `labelIds` of Cityscapes' 19 classes, in the order of their `labelTrainIds`.
CITYSCAPES_IDS = (7, 8, 11, 12, 13, 17, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 31, 32, 33)
# Dynamic, tunnel, caravan and trailer: the unscored colours that CARLA does not share.
_CITYSCAPES_IGNORED = ((111, 74, 0), (150, 120, 90), (0, 0, 90), (0, 0, 110))
# CarlaTTA's classes are Cityscapes' first twelve, a vehicle (a car, here) and a road line (road).
_CARLATTA_TO_CITYSCAPES = (*range(12), 13, 0)


def tag_table(numbering: Numbering, class_count: int) -> dict[int, int] | None:
    """The class of each CARLA tag, for a model with CarlaTTA's or Cityscapes' classes. None for any other."""
    tags = carla_tags.TAGS[numbering]
    if class_count == len(carla_classes.CLASSES):
        return tags
    if class_count != len(CITYSCAPES_IDS):
        return None
    table = {tag: _CARLATTA_TO_CITYSCAPES[index] for tag, index in tags.items()}
    # The new tags 1 to 19 are Cityscapes' classes in order.
    return table | {index + 1: index for index in range(class_count)} if numbering == "new" else table


def colour_table(palette: Sequence[Sequence[int]]) -> dict[Colour, int]:
    """The class of each colour: the model's palette, then CARLA's and Cityscapes' colours where the classes fit."""
    table: dict[Colour, int] = {(0, 0, 0): IGNORE, (255, 255, 255): IGNORE}
    if len(palette) == len(carla_classes.CLASSES):
        table |= dict.fromkeys(_CITYSCAPES_IGNORED, IGNORE) | carla_tags.COLOURS
    elif len(palette) == len(CITYSCAPES_IDS):
        table |= dict.fromkeys(_CITYSCAPES_IGNORED, IGNORE)
        for colour, index in carla_tags.COLOURS.items():
            table[colour] = IGNORE if index == IGNORE else _CARLATTA_TO_CITYSCAPES[index]
        person, vehicle = carla_tags.OTHER_COLOURS[11:13]
        table |= {person[0]: 12} | {colour: index for index, colour in enumerate(vehicle, start=14)}
    return table | {(red, green, blue): index for index, (red, green, blue) in reversed(list(enumerate(palette)))}
