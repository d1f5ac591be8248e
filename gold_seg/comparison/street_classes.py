"""What a class's name tells: whether it is a person or a vehicle, and how to explain it to whoever answers points."""

import re
from collections.abc import Sequence
from typing import NamedTuple

PEOPLE = "person people pedestrian human rider cyclist bicyclist motorcyclist biker child walker vru"
VEHICLES = "vehicle car van truck lorry bus train tram trailer caravan motorcycle motorbike moped scooter bicycle bike"
#: With one of these, a name is that of a place or a part, as in "bike lane" and "ego vehicle".
PLACES = "lane area crossing path track stop rack park sign light signal marking mount hood ego"


class Meaning(NamedTuple):
    """The first of its `names` is the key. Where a model lacks the class, its words lead to the first of `wider`."""

    names: str
    text: str
    words: str = ""
    wider: str = ""


MEANINGS = (
    Meaning("road, street", "Where cars drive, with its markings.", "asphalt, lane, crosswalk, tarmac"),
    Meaning("sidewalk, pavement", "Raised ground for walking, with its kerb.", "kerb, curb, footpath, traffic island"),
    Meaning("building", "With its windows, doors and roof.", "house, roof, window, door, shop"),
    Meaning("wall", "One that stands alone, and is no part of a building.", wider="building"),
    Meaning("fence", "With what is seen through its gaps.", "railing, gate, barrier", "wall"),
    Meaning("pole", "A post or mast, without the sign on it.", "post, mast, lamp post, bollard"),
    Meaning("traffic light", "The box of lamps, without its pole.", "signal", "traffic sign"),
    Meaning("traffic sign, sign, sign symbol", "The sign's face, without its pole."),
    Meaning("vegetation, tree", "Trees, hedges and bushes, with their trunks.", "bush, hedge, plant, leaves, trunk"),
    Meaning("terrain", "Grass, soil or sand that lies flat.", "grass, lawn, soil, sand, dirt", "vegetation"),
    Meaning("sky", "Open sky and clouds.", "cloud"),
    Meaning("person, pedestrian", "Someone on foot or seated, with what they carry.", "people, man, woman, child"),
    Meaning("rider, bicyclist, cyclist", "Someone on a bicycle or motorcycle.", "biker, motorcyclist", "person"),
    Meaning("car, vehicle", "With its windows and wheels. A van counts as one.", "van, suv, taxi, jeep"),
    Meaning("truck, lorry", "A goods vehicle, with its load.", "pickup", "car"),
    Meaning("bus", "For many passengers, on the road.", "coach", "car"),
    Meaning("train", "A vehicle on rails.", "tram", "car"),
    Meaning("motorcycle, motorbike", "The machine, without its rider.", "scooter, moped", "rider"),
    Meaning("bicycle, bike", "The machine, without its rider.", wider="rider"),
)


def named(classes: Sequence[str], *nouns: str) -> list[int]:
    """The classes that have one of the `nouns` in their name, in the singular or plural."""
    found = []
    for number, name in enumerate(classes):
        words = {form for word in _words(name) for form in (word, word.removesuffix("s"), word.removesuffix("es"))}
        found += [number] if words & {*" ".join(nouns).split()} and not words & {*PLACES.split()} else []
    return found


def critical_by_name(classes: Sequence[str]) -> list[int]:
    """People and vehicles. If no name is known as a person's, any class might be one, so all are critical."""
    return named(classes, PEOPLE, VEHICLES) if named(classes, PEOPLE) else list(range(len(classes)))


def explained(classes: Sequence[str]) -> list[tuple[str, list[str]]]:
    """For each class a sentence, which may be empty, and the other words by which a search finds it."""
    plain, owners = ["".join(_words(name)).removesuffix("s") for name in classes], {}
    texts, words = [""] * len(classes), [[] for _ in classes]  # type: ignore[var-annotated]
    for meaning in MEANINGS:
        names = meaning.names.split(", ")
        own = [
            at for at, name in enumerate(plain) if name in (each.replace(" ", "").removesuffix("s") for each in names)
        ]
        owners[names[0]] = own[:1]
        if own:
            texts[own[0]] = meaning.text
    for meaning in MEANINGS:
        names = meaning.names.split(", ")
        for at in owners[names[0]] or owners.get(meaning.wider, []):
            words[at] += [*names, *filter(None, meaning.words.split(", "))]
    return list(zip(texts, words, strict=True))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
