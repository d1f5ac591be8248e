"""Which frames to label next: varied ones, where the models disagree on what is not yet settled."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from PIL import Image

from gold_seg.comparison import pictures
from gold_seg.comparison.trained_on import near
from gold_seg.streams.base import Stream
from gold_seg.streams.labels import cvat

MOST_FRAMES = 50
#: What a label is worth for a class of each status, and how much more for a critical one.
NEED, CRITICAL = {"unclear": 1, "likely worse": 1, "unjudged": 0.5, "worse": 0.2, "holds": 0.1, "better": 0.1}, 4


def frames_to_label(conditions: Mapping[str, Mapping[str, Any]], result: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Offers, best first, each with its `condition` and the `class` that it would settle the most.

    As in maximum discrepancy competition (Yan et al., 2021), only a disagreement can settle anything. A frame is worth
    the root of the share of each class that it brings into dispute, so a second one of the same class and condition is
    worth less than the first.
    """
    offers, classes = [], result["classes"]
    for name, condition in conditions.items():
        own, cells = result["conditions"][name], condition["cells"]
        trusted = own["basis"] in ("labels", "points")
        need = np.array([NEED[own["classes"][each]["status"]] if trusted else 1 for each in classes], float)
        need[np.isin(classes, result["critical"])] *= CRITICAL
        areas, covered = cells.sum(0) + cells.sum(1) + cells.sum() / 100, np.zeros(len(classes))
        offers += [
            (each | {"condition": name}, need, each["disputed"] / areas, covered) for each in condition["offers"]
        ]
    chosen: list[dict[str, Any]] = []
    while offers and len(chosen) < MOST_FRAMES:
        gains = np.array([need * (np.sqrt(covered + share) - np.sqrt(covered)) for _, need, share, covered in offers])
        offer, _, share, covered = offers[best := gains.sum(1).argmax()]
        covered += share
        chosen.append(offer | {"class": classes[gains[best].argmax()]})
        offers = [each for each in offers if not near(offer["mark"], each[0]["mark"])]
    return chosen


def for_cvat(
    offers: Sequence[Mapping[str, Any]],
    drives: Mapping[str, Stream],
    classes: Sequence[str],
    palette: Sequence[Sequence[int]],
) -> Iterator[tuple[str, bytes]]:
    """The files of CVAT's Segmentation mask 1.1, with the frames. The masks are the model's, to flatter no change."""
    blank, stems = int("background" not in classes), []
    names, colours = ["background"] * blank + [*classes], [(0, 0, 0)] * blank + _distinct(palette, len(classes))
    for number, name in enumerate(sorted(drives)):
        own = {each["position"]: each for each in offers if each["drive"] == number and each["mask"]}
        with closing(drives[name].pick(sorted(own))) as samples:
            for position, sample in samples:
                suffix = sample.path.suffix if sample.path else ""
                stems.append(stem := own[position]["name"].removesuffix(suffix))
                frame = (
                    sample.path.read_bytes()
                    if sample.path
                    else pictures.jpeg(sample.image, max(sample.image.shape), 95)
                )
                yield f"JPEGImages/{stem}{suffix or '.jpg'}", frame
                yield (
                    f"{cvat.MASKS}/{stem}.png",
                    _coloured(pictures.decoded(own[position]["mask"]).astype(np.uint16) + blank, colours),
                )
    if stems:
        labelmap = [f"{name}:{','.join(map(str, colour))}::" for name, colour in zip(names, colours, strict=True)]
        yield cvat.LABELMAP, as_lines(labelmap)
        yield "ImageSets/Segmentation/default.txt", as_lines(stems)


def as_lines(names: Sequence[str]) -> bytes:
    return "".join(" ".join(name.splitlines()) + "\n" for name in names).encode(errors="surrogateescape")


def _distinct(palette: Sequence[Sequence[int]], count: int) -> list[tuple[int, ...]]:
    """A mask's colour must tell its class, and black is what no shape covers."""
    colours: list[tuple[int, ...]] = [(0, 0, 0)]
    for at in range(count):
        red, green, blue = palette[at] if at < len(palette) else (0, 0, 0)
        while (red, green, blue) in colours:
            red, green, blue = (red + 37) % 256, (green + 91) % 255, (blue + 53) % 253
        colours.append((red, green, blue))
    return colours[1:]


def _coloured(lines: np.ndarray, colours: Sequence[Sequence[int]]) -> bytes:
    """A reader that ignores the palette finds the numbers of the label map's lines."""
    file, table = io.BytesIO(), np.array(colours, np.uint8)
    mask = Image.fromarray(lines.astype(np.uint8) if len(colours) <= 256 else table[lines])
    if mask.mode == "L":
        mask.putpalette(table.tobytes())
    mask.save(file, "PNG", compress_level=1)
    return file.getvalue()
