"""The names and colours of a segmentor's classes."""

import colorsys
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any


def names_and_palette(offers: Sequence[Any], count: int) -> dict[str, Any]:
    """The first `classes` and the first `palette` on offer that have `count` entries, or else made-up ones."""
    offers = [_with_background(offer) if count == 2 else offer for offer in offers]
    offers = [*offers, {"classes": [f"class {index}" for index in range(count)], "palette": _distinct_colours(count)}]

    def first(key: str) -> Any:
        values = (offer.get(key) for offer in offers if isinstance(offer, Mapping))
        return next(value for value in values if isinstance(value, list | tuple) and len(value) == count)

    names = list(map(str, first("classes")))
    # Scores are kept by name.
    uses = Counter(names)
    classes = tuple(name if uses[name] == 1 else f"{name} ({index})" for index, name in enumerate(names))
    return {"classes": classes, "palette": [list(map(int, rgb)) for rgb in first("palette")]}


def _with_background(offer: Any) -> Any:
    """A model with one output may name only the class that it finds."""
    if not isinstance(offer, Mapping):
        return offer
    backgrounds = {"classes": "background", "palette": (0, 0, 0)}
    given = {key: [value] if isinstance(value := offer.get(key), str) else value for key in backgrounds}
    return {
        key: [backgrounds[key], *value] if isinstance(value, list | tuple) and len(value) == 1 else value
        for key, value in given.items()
    }


def _distinct_colours(count: int) -> list[list[int]]:
    """Hues a golden angle apart, at three levels of brightness."""
    colours = (colorsys.hsv_to_rgb(index * 0.618034 % 1, 0.75, 1 - 0.2 * (index % 3)) for index in range(count))
    return [[round(255 * channel) for channel in colour] for colour in colours]
