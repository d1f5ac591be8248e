"""Which label file belongs to which frame."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from gold_seg.errors import UserError
from gold_seg.streams.image_files import UnreadableImageError, list_images, open_image

_FRAME_SUFFIXES = ("_leftimg8bit", "_rgb_anon", "_rgb", "_image", "_img")
# Where a frame has several labels, as in Cityscapes, the earliest suffix here wins.
_LABEL_SUFFIXES = (
    *(f"{truth}_{kind}" for kind in ("labeltrainids", "labelids") for truth in ("_gtfine", "_gtcoarse", "_gt", "")),
    *("_train_id", "_label", "_labels", "_mask", "_seg", "_gt"),
    *("_gtfine_color", "_gtcoarse_color", "_gt_labelcolor", "_train_color", "_color", "_l"),
    *("_gtfine_polygons", "_gtcoarse_polygons", "_gt_polygons", "_polygons"),
)
_FRAME_PREFIXES = ("image_", "img_", "frame_", "rgb_")
_LABEL_PREFIXES = ("mask_", "label_", "seg_", "gt_")
#: An image with more colours than this is no label.
_MOST_COLOURS = 64
_BY_PRODUCTS = ("_instanceids", "_invids", "_invgray")


def labels_among(images: Sequence[Path]) -> list[Path]:
    """Those of the images that are labels of others beside them, such as 7_mask.png or 7.png beside 7.jpg."""
    plain = {path for path in images if _split(path, _LABEL_SUFFIXES)[1] < 0 and not _is_by_product(path)}
    keys = {(path.parent, key) for path in plain for key in (_normal(path.stem), _split(path, _FRAME_SUFFIXES)[0])}
    splits = {path: _split(path, _LABEL_SUFFIXES) for path in images if path not in plain}
    # Once one file shows what a suffix means, it holds for a label whose frame is gone too.
    meant = {place for path, (key, place) in splits.items() if (path.parent, key) in keys}
    labels = {path for path, (_, place) in splits.items() if place in meant or (meant and _is_by_product(path))}
    photos = {path.with_suffix("") for path in plain if path.suffix.lower() in (".jpg", ".jpeg")}
    namesakes = [path for path in images if path.suffix.lower() == ".png" and path.with_suffix("") in photos]
    if 2 * len(namesakes) > len(photos) and all(map(is_mask, namesakes[:3])):
        labels.update(namesakes)
    return [path for path in images if path in labels]


def match_labels(
    frames: Sequence[Path],
    frame_folder: Path,
    label_folder: Path,
    labels: Sequence[Path] = (),
    source: Path | None = None,
) -> list[Path]:
    """One label for each frame, by name, from `labels` or else from all in their folder."""
    labels = [path for path in labels if not _is_by_product(path)] or list_labels(label_folder)
    by_stem, by_key = defaultdict(list), defaultdict(list)
    for label in labels:
        by_stem[_normal(label.stem)].append(label)
        by_key[_split(label, _LABEL_SUFFIXES)[0]].append(label)
    matches, missing = [], []
    for frame in frames:
        found = (
            by_stem.get(_normal(frame.stem))
            or by_stem.get(_normal(frame.name))
            or by_key.get(_normal(frame.stem))
            or by_key.get(_split(frame, _FRAME_SUFFIXES)[0])
        )
        found = _of_same_drive(found or [], frame, frame_folder, label_folder)
        if found:
            matches.append(_choose(found, frame.stem))
        else:
            missing.append(frame)
    if missing:
        others = f", nor have {len(missing) - 1} other frames" if len(missing) > 1 else ""
        raise UserError(
            f"The frame {missing[0]} has no label in {source or label_folder}{others}. A label has its frame's "
            f"name, such as {missing[0].stem}{labels[0].suffix}; the first one there is {labels[0].name}."
        )
    return matches


def labels_in_order(labels: Sequence[Path]) -> list[Path]:
    """One label for each frame of a video."""
    groups = defaultdict(list)
    for label in labels:
        groups[label.parent, _split(label, _LABEL_SUFFIXES)[0]].append(label)
    return [_choose(group, key) for (_, key), group in groups.items()]


def list_labels(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise UserError(f"The label folder {folder} does not exist.")
    labels = [path for path in list_images(folder) if not _is_by_product(path)]
    if not labels:
        raise UserError(f"The label folder {folder} has no images in it, and no JSON of COCO, labelme or Cityscapes.")
    return labels


def _is_by_product(path: Path) -> bool:
    return path.stem.lower().endswith(_BY_PRODUCTS)


def is_mask(path: Path) -> bool:
    try:
        with open_image(path) as image:
            return image.format != "JPEG" and image.convert("RGB").getcolors(_MOST_COLOURS) is not None
    except UnreadableImageError:
        return False


def _of_same_drive(labels: list[Path], frame: Path, frame_folder: Path, label_folder: Path) -> list[Path]:
    """Drives in subfolders often number their frames alike, so a namesake that mirrors another drive is no match."""
    mirrors = {label: frame_folder / label.parent.relative_to(label_folder) for label in labels}
    own = [label for label in labels if mirrors[label] == frame.parent]
    return own or [label for label in labels if mirrors[label] == frame_folder or not mirrors[label].is_dir()]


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


def _normal(name: str) -> str:
    # macOS stores accents decomposed, and both it and Windows ignore case.
    return unicodedata.normalize("NFC", name).lower()
