"""CarlaTTA's 14 classes, which its network and its labels share."""

from typing import NamedTuple

Colour = tuple[int, int, int]


class _Class(NamedTuple):
    name: str
    old_tag: int
    new_tags: tuple[int, ...]
    colour: Colour
    #: Colours that `ColorConverter.CityScapesPalette` also gives this class, in one release or another.
    other_colours: tuple[Colour, ...] = ()


TABLE = (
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
CLASSES = tuple(entry.name for entry in TABLE)
PALETTE = tuple(entry.colour for entry in TABLE)
