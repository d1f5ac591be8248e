"""A user's own images for classification: an .npz file, or folders."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample
from gold_seg.streams.image_files import check_size, is_clutter, list_images
from gold_seg.streams.image_sets.base import ImageSet, file_sample, shuffled


def open_own(location: str, classes: Sequence[str] = ()) -> ImageSet:
    path = Path(location).expanduser()
    if not path.exists():
        raise UserError(f"{path} does not exist.")
    return _open_folder(path, classes) if path.is_dir() else _open_npz(path)


def class_order(location: str, model_classes: Sequence[str]) -> tuple[str, ...]:
    """The class folders in the order of the model's logits, or nothing where their names are ids already."""
    folder = Path(location).expanduser()
    files = [path.relative_to(folder) for path in list_images(folder)] if folder.is_dir() else []
    if {len(file.parts) for file in files} not in ({2}, {3}):
        return ()
    used, names, count = {file.parent.name for file in files}, _class_folders(folder, files), len(model_classes)
    option = "--cfg-options data.classes="
    if all(name.isdecimal() for name in used):
        if max(map(int, used)) >= count:
            raise UserError(
                f"{folder} has the class folder {max(used, key=int)}, and the model's classes are 0 to {count - 1}. "
                f"If the folders count from 1, give them in the order of its logits: {option}1,2,3,…"
            )
        return ()
    if _are_wordnet_ids(used) and count == len(imagenet_ids()):
        return ()
    if used <= set(model_classes):
        return tuple(model_classes)
    fitting = next((each for each in (names, used) if len(each) == count), None)
    if fitting is None:
        raise UserError(
            f"{folder} has {len(names)} class folders and the model has {count} classes, so their alphabetical order "
            f"doesn't tell which is which. Name all of them in the order of its logits: {option}NAME,NAME,…"
        )
    return tuple(sorted(fitting))


def imagenet_ids() -> dict[str, int]:
    """The 1,000 classes by WordNet id."""
    from timm.data import ImageNetInfo

    return {name: index for index, name in enumerate(ImageNetInfo().label_names())}


def _open_folder(folder: Path, classes: Sequence[str]) -> ImageSet:
    files = [path.relative_to(folder) for path in list_images(folder)]
    depths = {len(file.parts): file for file in files}
    if not files:
        raise UserError(f"The folder {folder} holds no images.")
    if len(depths) > 1 or max(depths) > 3:
        raise UserError(
            f"The images in {folder} must all lie as IMAGE, as CLASS/IMAGE or as DOMAIN/CLASS/IMAGE, and it has "
            f"{' and '.join(str(file) for file in depths.values())}."
        )
    labelled = 1 not in depths
    ids = _class_ids(folder, files, classes) if labelled else {}
    domains = np.array([file.parent.parent.name for file in files], dtype=object)
    visits = np.arange(len(files))
    if labelled:
        groups = [np.flatnonzero(domains == name) for name in dict.fromkeys(domains)]
        visits = np.concatenate([group[shuffled(len(group))] for group in groups])

    def load(index: int) -> Sample:
        file = files[index]
        return file_sample(folder / file, file.as_posix(), ids.get(file.parent.name), domains[index])

    return ImageSet(load, domains, visits, {"kind": "folder", "path": str(folder)}, labelled)


def _class_folders(folder: Path, files: Sequence[Path]) -> set[str]:
    """Empty ones too: a class with no image keeps its place."""
    domains = {folder / file.parent.parent for file in files}
    return {path.name for domain in domains for path in domain.iterdir() if path.is_dir() and not is_clutter(path.name)}


def _class_ids(folder: Path, files: Sequence[Path], classes: Sequence[str]) -> dict[str, int]:
    names = {file.parent.name for file in files}
    if classes:
        ids = {_as_option(name): index for index, name in enumerate(classes)}
        ids |= {name: index for index, name in enumerate(classes)}
        if missing := sorted(name for name in names if name not in ids and _as_option(name) not in ids):
            raise UserError(f"The class folder '{missing[0]}' in {folder} is not in data.classes.")
        return {name: ids[name if name in ids else _as_option(name)] for name in names}
    if all(name.isdecimal() for name in names):
        return {name: int(name) for name in names}
    if _are_wordnet_ids(names):
        return imagenet_ids()
    return {name: index for index, name in enumerate(sorted(_class_folders(folder, files)))}


def _as_option(name: str) -> str:
    """What is left of a name that --cfg-options has read as a number or a truth value."""
    return str(int(name)) if name.isdecimal() else name.title() if name.lower() in ("true", "false") else name


def _are_wordnet_ids(names: set[str]) -> bool:
    return all(re.fullmatch(r"n\d{8}", name) for name in names) and names <= imagenet_ids().keys()


def _open_npz(path: Path) -> ImageSet:
    arrays = _read_arrays(path)
    images = _as_images(path, arrays.pop("images"))
    for key, array in arrays.items():
        if array.shape not in ((len(images),), (len(images), 1)):
            raise UserError(f"In {path}, '{key}' has the shape {array.shape}, and there are {len(images)} images.")
    labels = arrays["labels"].ravel() if "labels" in arrays else None
    if labels is not None and (labels.dtype.kind not in "biuf" or not ((labels >= 0) & (labels % 1 == 0)).all()):
        raise UserError(f"In {path}, 'labels' must be class ids: whole numbers from 0 on.")
    domains = arrays.get("domains", np.full(len(images), "")).ravel()
    domains = np.char.decode(domains, errors="replace") if domains.dtype.kind == "S" else domains.astype(str)

    def load(index: int) -> Sample:
        return Sample(
            f"{index:06d}", images[index], None if labels is None else int(labels[index]), str(domains[index])
        )

    return ImageSet(load, domains, np.arange(len(images)), {"kind": "npz", "path": str(path)}, labels is not None)


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    if not zipfile.is_zipfile(path):
        raise UserError(f"{path} is neither a folder nor a whole .npz file.")
    try:
        with np.load(path, allow_pickle=False) as file:
            if "images" not in file:
                raise UserError(f"{path} has no array 'images', only: {', '.join(list(file)[:8]) or 'nothing'}.")
            return {key: np.asarray(file[key]) for key in ("images", "labels", "domains") if key in file}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise UserError(
                f"{path} holds Python objects, which are never loaded, as they can run code. Save plain arrays, "
                "with names as `array.astype(str)`."
            ) from None
        raise UserError(f"{path} is damaged: {error}") from error


def _as_images(path: Path, array: np.ndarray) -> np.ndarray:
    """uint8 (N, H, W, 3), from colour or grey, channels last or first, and 0 to 255 or 0 to 1."""
    images = array[..., None] if array.ndim == 3 else array
    if images.ndim == 4 and images.shape[3] not in (1, 3, 4) and images.shape[1] in (1, 3):
        images = images.transpose(0, 2, 3, 1)
    if images.ndim != 4 or images.shape[3] not in (1, 3, 4) or not images.size or images.dtype.kind not in "iuf":
        raise UserError(f"In {path}, 'images' must be numbers of shape (N, H, W, 3), not {array.dtype} {array.shape}.")
    check_size(images.shape[2], images.shape[1], f"Each image in {path}")
    if images.dtype != np.uint8:
        low, high = images.min(), images.max()
        if not 0 <= low <= high <= 255:
            raise UserError(
                f"In {path}, 'images' runs from {low:.3g} to {high:.3g}. It must be 0 to 255, or 0 to 1: the model "
                "does its own normalisation."
            )
        images = (images * (255 if images.dtype.kind == "f" and high <= 1 else 1)).round().astype(np.uint8)
    return np.broadcast_to(images[..., :3], (*images.shape[:3], 3))
