"""Which label file belongs to which frame."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from gold_seg.errors import UserError
from gold_seg.streams.image_files import UnreadableImageError, list_images, open_image

_FRAME_SUFFIXES = ("_leftimg8bit", "_rgb_anon", "_rgb", "_image", "_img")
# Cityscapes', and IDD's, whose labelids are not Cityscapes'.
_ID_KINDS = ("labeltrainids", "labelcstrainids", "labelids", "labellevel3ids")
# Where a frame has several labels, as in Cityscapes, the earliest suffix here wins.
_LABEL_SUFFIXES = (
    *(f"{truth}_{kind}" for kind in _ID_KINDS for truth in ("_gtfine", "_gtcoarse", "_gt", "")),
    *("_train_id", "_label", "_labels", "_mask", "_seg", "_gt"),
    *("_gtfine_color", "_gtcoarse_color", "_gt_labelcolor", "_train_color", "_color", "_l"),
    *("_gtfine_polygons", "_gtcoarse_polygons", "_gt_polygons", "_polygons"),
)
_FRAME_PREFIXES = ("image_", "img_", "frame_", "rgb_")
_LABEL_PREFIXES = ("mask_", "label_", "seg_", "gt_")
_FRAME_FOLDERS, _LABEL_FOLDERS = (
    re.compile(rf"^({words})s?[-_. ]|[-_. ]({words})s?$")
    for words in ("image|img|frame|rgb", "label|mask|seg|segmentation|gt|gtfine|ann|annotation|truth")
)
#: An image with more colours than this is no label.
_MOST_COLOURS = 64
_BY_PRODUCTS = ("_instanceids", "_instancelevel3ids", "_invids", "_invgray")


def labels_among(images: Sequence[Path]) -> list[Path]:
    """Those of the images that are labels of others beside them, such as 7_mask.png or 7.png beside 7.jpg."""
    plain = {path for path in images if _split(path, _LABEL_SUFFIXES)[1] < 0 and not is_by_product(path)}
    keys = {(path.parent, key) for path in plain for key in (_normal(path.stem), _split(path, _FRAME_SUFFIXES)[0])}
    splits = {path: _split(path, _LABEL_SUFFIXES) for path in images if path not in plain}
    # Once one file shows what a suffix means, it holds for a label whose frame is gone too.
    meant = {place for path, (key, place) in splits.items() if (path.parent, key) in keys}
    labels = {path for path, (_, place) in splits.items() if place in meant or (meant and is_by_product(path))}
    photos = {path.with_suffix("") for path in plain if path.suffix.lower() in (".jpg", ".jpeg")}
    namesakes = [path for path in images if path.suffix.lower() == ".png" and path.with_suffix("") in photos]
    if 2 * len(namesakes) > len(photos) and all(map(is_mask, namesakes[:3])):
        labels.update(namesakes)
    return [path for path in images if path in labels]


class Place(NamedTuple):
    """A drive: a folder of frames, a video or a bag."""

    path: Path
    name: str
    #: Its path within its input.
    inside: Path


#: Of a folder of labels to a drive: whether it has the drive's name, how many of its words, and whether it mirrors it.
Closeness = tuple[bool, int, bool]


def closeness(places: Sequence[Place], root: Path, folders: Iterable[Path]) -> dict[Place, dict[Path, Closeness]]:
    """For each drive, the label folders below `root` that may be its own.

    Drives often number their frames alike, so a folder that is named after another drive is none of them.
    """
    words = {}
    for place in places:
        parts = (*Path(os.path.abspath(place.path)).parts, place.path.stem, *place.name.split("/"))  # noqa: PTH100
        words[place] = {word for part in parts for word in (_normal(part), _bare(part, _FRAME_FOLDERS))}
    known = set().union(*words.values())
    beside = {place.path.absolute().parent for place in places}
    found: dict[Place, dict[Path, Closeness]] = {place: {} for place in places}
    for folder in folders:
        relative = folder.relative_to(root)
        named = {_normal(part) if _normal(part) in known else _bare(part, _LABEL_FOLDERS) for part in relative.parts}
        named &= known
        twins = (parent / relative for parent in beside if relative.parts and not named)
        if any(twin.is_dir() and twin.resolve() != folder.resolve() for twin in twins):
            continue  # of a drive that is not among the inputs
        for place in places:
            if named <= words[place]:
                found[place][folder] = relative.as_posix() == place.name, len(named), relative == place.inside
    return found


def match_names(
    frames: Mapping[Path, tuple[Place, str]], labels: Sequence[Path], near: Mapping[Place, Mapping[Path, Closeness]]
) -> dict[Path, Path]:
    """The label of each frame that has one. A frame is given with its drive, and with the name of its outputs."""
    by_stem: dict[str, dict[Path, list[Path]]] = defaultdict(lambda: defaultdict(list))
    by_key: dict[str, dict[Path, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for label in labels:
        by_stem[_normal(label.stem)][label.parent].append(label)
        by_key[_split(label, _LABEL_SUFFIXES)[0]][label.parent].append(label)
    claims: dict[Path, dict[Path, Closeness]] = defaultdict(dict)
    for frame, (place, name) in frames.items():
        own = near[place]
        namesakes = [by_stem.get(_normal(each)) for each in (name, frame.stem, frame.name)]
        namesakes += [by_key.get(key) for key in (_normal(frame.stem), _split(frame, _FRAME_SUFFIXES)[0])]
        for found in filter(None, namesakes):
            if folders := found.keys() & own.keys():
                best = max(own[folder] for folder in folders)
                closest = [label for folder in sorted(folders) if own[folder] == best for label in found[folder]]
                claims[_choose(closest, frame.stem)][frame] = best
                break
    return {
        frame: label for label, rivals in claims.items() for frame in rivals if rivals[frame] == max(rivals.values())
    }


def require_labels(frames: Iterable[Path], matches: Mapping[Path, Path], source: Path, example: Path) -> None:
    if missing := [frame for frame in frames if frame not in matches]:
        others = f", nor have {len(missing) - 1} other frames" if len(missing) > 1 else ""
        advice = " If only some frames have one, set data.partial_labels=True." if matches else ""
        raise UserError(
            f"The frame {missing[0]} has no label in {source}{others}. A label has its frame's name, such as "
            f"{missing[0].stem}{example.suffix}; the first one there is {example.name}.{advice}"
        )


def match_labels(frames: Sequence[Path], frame_folder: Path, label_folder: Path) -> list[Path]:
    """One label for each frame of one drive."""
    labels, place = list_labels(label_folder), Place(frame_folder, "", Path())
    near = closeness([place], label_folder, {label.parent for label in labels})
    matches = match_names({frame: (place, frame.stem) for frame in frames}, labels, near)
    require_labels(frames, matches, label_folder, labels[0])
    return [matches[frame] for frame in frames]


def frame_of(label: Path) -> tuple[Path, str]:
    """The same for all labels of one frame, of which Cityscapes has several."""
    return label.parent, _split(label, _LABEL_SUFFIXES)[0]


def number_of(label: Path) -> int | None:
    """The last number in its name."""
    numbers = re.findall(r"\d+", label.stem)
    return int(numbers[-1]) if numbers else None


def labels_in_order(labels: Sequence[Path]) -> list[Path]:
    """One label for each frame of a video."""
    groups = defaultdict(list)
    for label in labels:
        groups[frame_of(label)].append(label)
    return [_choose(group, key) for (_, key), group in groups.items()]


def list_labels(folder: Path, nested: bool = False) -> list[Path]:
    if not folder.is_dir():
        raise UserError(f"The label folder {folder} does not exist.")
    labels = [path for path in list_images(folder, nested) if not is_by_product(path)]
    if not labels:
        raise UserError(f"The label folder {folder} has no images in it, and no JSON of COCO, labelme or Cityscapes.")
    return labels


def is_by_product(path: Path) -> bool:
    return path.stem.lower().endswith(_BY_PRODUCTS)


def is_mask(path: Path) -> bool:
    try:
        with open_image(path) as image:
            return image.format != "JPEG" and image.convert("RGB").getcolors(_MOST_COLOURS) is not None
    except UnreadableImageError:
        return False


def _choose(labels: list[Path], stem: str) -> Path:
    def rank(label: Path) -> tuple[bool, int, bool]:
        return label.suffix.lower() != ".png", _split(label, _LABEL_SUFFIXES)[1], label.stem != stem

    best, *others = sorted(labels, key=rank)
    if others and rank(others[0]) == rank(best):
        raise UserError(f"Both {best} and {others[0]} could be the label of {stem}. Give a folder with one of them.")
    return best


def _split(path: Path, suffixes: Sequence[str]) -> tuple[str, int]:
    """The stem without its suffix or prefix, and that one's place in the order of preference, or -1."""
    stem = _normal(path.stem)
    joined = re.sub(r"[-. ]", "_", stem)
    for place, suffix in enumerate(suffixes):
        if joined.endswith(suffix):
            return stem[: -len(suffix)], place
    for place, prefix in enumerate(_LABEL_PREFIXES if suffixes is _LABEL_SUFFIXES else _FRAME_PREFIXES, len(suffixes)):
        if joined.startswith(prefix):
            return stem[len(prefix) :], place
    return stem, -1


def _bare(folder: str, affixes: re.Pattern[str]) -> str:
    return affixes.sub("", _normal(folder))


def _normal(name: str) -> str:
    # macOS stores accents decomposed, and both it and Windows ignore case.
    return unicodedata.normalize("NFC", name).lower()
