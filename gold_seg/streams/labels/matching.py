"""Which label file belongs to which frame."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from gold_seg.errors import UserError
from gold_seg.streams.image_files import list_images

_FRAME_SUFFIXES = ("_leftimg8bit", "_rgb_anon", "_rgb", "_image", "_img")
# Where a frame has several labels, as in Cityscapes, the earliest suffix here wins.
_LABEL_SUFFIXES = (
    *(f"{truth}_{kind}" for kind in ("labeltrainids", "labelids") for truth in ("_gtfine", "_gtcoarse", "_gt", "")),
    *("_train_id", "_label", "_labels", "_mask", "_seg", "_gt"),
    *("_gtfine_color", "_gtcoarse_color", "_gt_labelcolor", "_train_color", "_color", "_l"),
)
_BY_PRODUCTS = ("_instanceids", "_invids", "_invgray")


def match_labels(frames: Sequence[Path], frame_folder: Path, label_folder: Path) -> list[Path]:
    """One label for each frame, by name."""
    labels = _list_labels(label_folder)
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
            f"The frame {missing[0]} has no label in {label_folder}{others}. A label has its frame's name, such as "
            f"{missing[0].stem}.png; the first one there is {labels[0].name}."
        )
    return matches


def labels_in_order(label_folder: Path) -> list[Path]:
    """One label for each frame of a video."""
    groups = defaultdict(list)
    for label in _list_labels(label_folder):
        groups[label.parent, _split(label, _LABEL_SUFFIXES)[0]].append(label)
    return [_choose(group, key) for (_, key), group in groups.items()]


def _list_labels(folder: Path) -> list[Path]:
    if not folder.is_dir():
        fault = "is a file, not a folder" if folder.exists() else "does not exist"
        raise UserError(f"The label folder {folder} {fault}.")
    labels = [path for path in list_images(folder) if not path.stem.lower().endswith(_BY_PRODUCTS)]
    if not labels:
        raise UserError(f"The label folder {folder} has no images in it.")
    return labels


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
    """The stem without its suffix, and that suffix's place in `suffixes`, or -1."""
    stem = _normal(path.stem)
    for place, suffix in enumerate(suffixes):
        if stem.endswith(suffix):
            return stem.removesuffix(suffix), place
    return stem, -1


def _normal(name: str) -> str:
    # macOS stores accents decomposed, and both it and Windows ignore case.
    return unicodedata.normalize("NFC", name).lower()
