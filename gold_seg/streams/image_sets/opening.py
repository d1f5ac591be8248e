"""From a classification config's `data` to its stream and its source images."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gold_seg.errors import UserError
from gold_seg.settings import Count
from gold_seg.streams.custom import is_custom
from gold_seg.streams.image_sets import orders
from gold_seg.streams.image_sets.base import ImageSet
from gold_seg.streams.image_sets.corruption_benchmarks import FOLDERS, SEVERITIES, find_benchmark, open_benchmark
from gold_seg.streams.image_sets.user_images import open_own

DEFAULT_ROOT = "data"


@dataclass
class ImageSetSettings:
    #: An .npz file or a folder, in the benchmark's place.
    input: str | None = None
    benchmark: Literal["cifar10c", "cifar100c", "imagenetc"] = "cifar10c"
    root: str | None = None
    severity: Annotated[int, Field(ge=1, le=SEVERITIES)] = SEVERITIES
    #: The domains to visit. By default all, in the order that they have.
    order: tuple[str, ...] = ()
    per_domain: Count | None = None
    mixed: bool = False
    #: An .npz file or a folder of clean, labelled images.
    source: str | None = None
    #: The names of class folders, in the order of the model's logits.
    classes: tuple[str, ...] = ()
    #: How the classes follow each other within a domain.
    class_order: Literal["given", "sorted", "dirichlet"] = "given"
    #: Dirichlet's parameter. The smaller it is, the longer a class's runs.
    concentration: Annotated[float, Field(ge=0.001, le=1000000.0)] = 0.1
    #: Play each corruption from severity 1 up to `severity`, and down again.
    gradual: bool = False

    def __post_init__(self) -> None:
        if self.gradual and self.mixed:
            raise UserError("The settings data.gradual and data.mixed exclude each other.")
        if len(set(self.order)) < len(self.order):
            raise UserError("The setting data.order names a domain twice. To come back to domains, set data.rounds.")


def uses_builtin(settings: ImageSetSettings) -> bool:
    """Whether the stand-in runs: no data was named, and the benchmark is not where it would be."""
    named = settings.input is not None or settings.root is not None
    return not named and find_benchmark(settings.benchmark, Path(DEFAULT_ROOT)) is None


def check_inputs(settings: ImageSetSettings) -> None:
    for location in (settings.input, settings.source):
        if location is not None and not is_custom(location) and not Path(location).expanduser().exists():
            raise UserError(f"The input {location} does not exist.")


def open_images(settings: ImageSetSettings, seed: int = 0) -> ImageSet:
    images = _gradual(settings) if settings.gradual else _domains(settings, seed)
    if settings.class_order == "dirichlet":
        return orders.dirichlet_runs(images, settings.concentration, seed)
    return orders.sorted_by_class(images) if settings.class_order == "sorted" else images


def _gradual(settings: ImageSetSettings) -> ImageSet:
    if settings.input is not None or uses_builtin(settings):
        raise UserError(
            f"data.gradual needs a benchmark's severities, and {settings.input or 'the built-in stand-in'} has one "
            f"alone. Get a benchmark with `gold-seg download {settings.benchmark}`, or name your own stages as "
            "domains in data.order."
        )
    levels = range(1, settings.severity + 1)
    return orders.rising_and_falling([_domains(replace(settings, severity=level), 0) for level in levels])


def _domains(settings: ImageSetSettings, seed: int) -> ImageSet:
    if settings.input is not None:
        images = open_own(settings.input, settings.classes)
    elif uses_builtin(settings):
        images = _builtin("corrupted")
        images.notice = (
            f"{FOLDERS[settings.benchmark]} is not in {DEFAULT_ROOT}/, so this run uses the built-in road signs and "
            f"their model. Its figures are not the benchmark's. Get that with `gold-seg download {settings.benchmark}`."
        )
    else:
        images = open_benchmark(settings.benchmark, _benchmark_folder(settings), settings.severity, settings.order)
    return images.arranged(settings.order, settings.per_domain, seed if settings.mixed else None)


def open_source(settings: ImageSetSettings) -> ImageSet | None:
    if settings.source is None:
        return _builtin("source") if uses_builtin(settings) else None
    images = open_own(settings.source, settings.classes)
    if not images.labelled:
        raise UserError(f"The source images {settings.source} need labels: an array 'labels', or a folder per class.")
    return images


def _benchmark_folder(settings: ImageSetSettings) -> Path:
    root = Path(settings.root or DEFAULT_ROOT).expanduser()
    folder = find_benchmark(settings.benchmark, root)
    if folder is None:
        fault = f"has no {FOLDERS[settings.benchmark]}" if root.is_dir() else "is not a folder that exists"
        raise UserError(f"The data root {root} {fault}. Get the data with `gold-seg download {settings.benchmark}`.")
    return folder


def _builtin(split: str) -> ImageSet:
    from gold_seg.streams.builtin.signs import BuiltInImages

    signs = BuiltInImages(split)
    domains = np.repeat(signs.domains, signs.per_domain)
    return ImageSet(signs.__getitem__, domains, np.arange(signs.length), signs.describe())
