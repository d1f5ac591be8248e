"""CIFAR-10-C, CIFAR-100-C and ImageNet-C (Hendrycks and Dietterich, ICLR 2019), in their published layouts."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gold_seg.errors import UserError, unknown_name
from gold_seg.streams.base import Sample
from gold_seg.streams.image_files import list_images
from gold_seg.streams.image_sets.base import ImageSet, file_sample, shuffled
from gold_seg.streams.image_sets.user_images import imagenet_ids
from gold_seg.streams.text_files import read_text

FOLDERS = {"cifar10c": "CIFAR-10-C", "cifar100c": "CIFAR-100-C", "imagenetc": "ImageNet-C"}
#: In the order of the continual protocol.
CORRUPTIONS = (
    *("gaussian_noise", "shot_noise", "impulse_noise", "defocus_blur", "glass_blur", "motion_blur", "zoom_blur"),
    *("snow", "frost", "fog", "brightness", "contrast", "elastic_transform", "pixelate", "jpeg_compression"),
)
VALIDATION_CORRUPTIONS = ("speckle_noise", "gaussian_blur", "spatter", "saturate")
SEVERITIES = 5
IMAGE_LIST = "imagenet_test_image_ids.txt"


def find_benchmark(benchmark: str, root: Path) -> Path | None:
    """The benchmark's folder: under `root`, or `root` itself."""
    if (root / FOLDERS[benchmark]).is_dir():
        return root / FOLDERS[benchmark]
    if root.resolve().name in set(FOLDERS.values()) - {FOLDERS[benchmark]}:
        return None
    suffix = "" if benchmark == "imagenetc" else ".npy"
    found = any((root / f"{name}{suffix}").exists() for name in CORRUPTIONS + VALIDATION_CORRUPTIONS)
    return root if found else None


def open_benchmark(benchmark: str, folder: Path, severity: int, order: Sequence[str]) -> ImageSet:
    """Only the corruptions in `order` need to be there."""
    for name in order:
        if name not in CORRUPTIONS + VALIDATION_CORRUPTIONS:
            raise unknown_name("corruption in data.order", name, CORRUPTIONS + VALIDATION_CORRUPTIONS)
    opener = _open_imagenet if benchmark == "imagenetc" else _open_cifar
    images = opener(benchmark, folder, severity, list(order or CORRUPTIONS))
    images.description = {"kind": benchmark, "path": str(folder), "severity": severity}
    return images


def _open_cifar(benchmark: str, folder: Path, severity: int, names: list[str]) -> ImageSet:
    labels = _mapped(benchmark, folder / "labels.npy")
    if labels.ndim != 1 or labels.dtype.kind not in "iu" or not len(labels) or len(labels) % SEVERITIES:
        raise UserError(f"{folder / 'labels.npy'} must hold class ids for five severities, one after another.")
    arrays = [_mapped(benchmark, folder / f"{name}.npy") for name in names]
    for name, array in zip(names, arrays, strict=True):
        if array.shape != (len(labels), 32, 32, 3) or array.dtype != np.uint8:
            raise UserError(
                f"{folder / name}.npy must be uint8 {(len(labels), 32, 32, 3)}, not {array.dtype} {array.shape}."
            )
    count = len(labels) // SEVERITIES

    def load(index: int) -> Sample:
        domain, place = divmod(index, count)
        row = (severity - 1) * count + place
        return Sample(f"{names[domain]}/{place:05d}", np.array(arrays[domain][row]), int(labels[row]), names[domain])

    return ImageSet(load, np.array(names, dtype=object).repeat(count), np.arange(count * len(names)), {})


def _open_imagenet(benchmark: str, folder: Path, severity: int, names: list[str]) -> ImageSet:
    folders = [_required(benchmark, folder / name / str(severity)) for name in names]
    listing, notice = folder / IMAGE_LIST, ""
    if listing.is_file():
        files = read_text(listing, "list of images").replace("\\", "/").split()
    else:
        # Every corruption has the same file names.
        found = list_images(folders[0])
        files = [found[index].relative_to(folders[0]).as_posix() for index in shuffled(len(found))]
        notice = (
            f"{listing} is absent, so this run takes all {len(files):,} images of each corruption, and not the "
            "5,000 of RobustBench's list that the published figures use."
        )
    ids, origin = imagenet_ids(), folders[0] if notice else listing
    if not files:
        raise UserError(f"{origin} has no images.")
    for file in files:
        if file.rpartition("/")[0] not in ids:
            raise UserError(f"In {origin}, '{file}' is not WNID/IMAGE with one of ImageNet's 1,000 classes.")
    for each in folders:
        _required(benchmark, each / files[0])

    def load(index: int) -> Sample:
        domain, place = divmod(index, len(files))
        file, name = files[place], names[domain]
        return file_sample(folders[domain] / file, f"{name}/{file}", label(index), name)

    def label(index: int) -> int:
        return ids[files[index % len(files)].rpartition("/")[0]]

    domains = np.array(names, dtype=object).repeat(len(files))
    return ImageSet(load, domains, np.arange(len(domains)), {}, notice=notice, label=label)


def _mapped(benchmark: str, path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(_required(benchmark, path), mode="r")
    except (OSError, ValueError) as error:
        raise UserError(f"{path} is cut off or damaged. Get it again with `gold-seg download {benchmark}`.") from error


def _required(benchmark: str, path: Path) -> Path:
    if not path.exists():
        raise UserError(
            f"{path} does not exist. Get it with `gold-seg download {benchmark}`, or name the corruptions that you "
            "have in data.order."
        )
    return path
