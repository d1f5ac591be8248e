"""A run's clean frames, and the calibration or the prototypes that its method takes from them."""

import dataclasses
import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from gold_seg.calibration import fitting
from gold_seg.calibration.files import SHIPPED, load_calibration
from gold_seg.calibration.fitting import CalibrationSettings
from gold_seg.calibration.job import calibrate
from gold_seg.core.learning import distortions
from gold_seg.errors import UserError
from gold_seg.methods.source_data import Calibration
from gold_seg.runs.config import RunSettings
from gold_seg.runs.inputs import Inputs
from gold_seg.storage import load_tree, replacing, tree_digest
from gold_seg.streams.base import Stream
from gold_seg.streams.drives import carlatta
from gold_seg.streams.drives.opening import DriveSettings, open_drive, uses_builtin

logger = logging.getLogger(__name__)
#: As a config's `clean`: the drive that the benchmark's model was trained on. It says nothing about another model.
BENCHMARK_SOURCE = "@source"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "gold-seg").expanduser()
FILE_NAME = "calibration.safetensors"


def shipped_calibration(settings: RunSettings) -> Path | None:
    """The file that these settings stand for, if they run the shipped model on the built-in drive."""
    given: dict[str, Any] = {key: settings.data.get(key) for key in ("input", "dataset", "root", "sequence")}
    data = DriveSettings(**given)
    return SHIPPED if settings.clean == [BENCHMARK_SOURCE] and settings.benchmark_model and uses_builtin(data) else None


def open_clean(inputs: Inputs) -> Stream | None:
    settings, predictor = inputs.settings, inputs.predictor
    if settings.clean != [BENCHMARK_SOURCE]:
        return inputs.open_input(settings.clean, whole=True) if settings.clean else None
    if not settings.benchmark_model:
        return None
    sequence = carlatta.source_of(str(inputs.data.sequence))
    data = DriveSettings(sequence=sequence, root=inputs.data.root)
    root = Path(data.root or carlatta.DEFAULT_ROOT).expanduser()
    if not uses_builtin(inputs.data) and not carlatta.find_drives(root, sequence):
        logger.warning(
            "%s has no source drive to learn from. `gold-seg download carlatta-%s` fetches it.", root, sequence
        )
        return None
    return open_drive(data, predictor.classes, predictor.palette or [])


def clean_calibration(inputs: Inputs, clean: Stream) -> Calibration:
    """It is fitted once for a model and its frames. The user's cache keeps it, and the run's folder gets a copy."""
    settings, predictor = inputs.settings, inputs.predictor
    weights = predictor.description["weights_sha256"]
    options = CalibrationSettings(shifted=False if settings.clean == [BENCHMARK_SOURCE] else None)
    if shipped := shipped_calibration(settings):
        return load_calibration(shipped, predictor.network, weights)
    model = [
        weights,
        settings.model if isinstance(settings.model, dict) else None,
        predictor.description["preprocessing"],
    ]
    key = tree_digest([_fitting_code(), repr(model), clean.fingerprint(), dataclasses.asdict(options)])
    cached = CACHE / f"{key[:32]}.safetensors"
    own = Path(settings.work_dir, FILE_NAME) if settings.work_dir else cached
    file = next((each for each in (own, cached) if _key_of(each) == key), None)
    # A file of that name that no run has made is the user's.
    own = cached if own.exists() and own != cached and _key_of(own) is None else own
    if file is None:
        print(calibrate(predictor, clean, options, file := own, key=key).verdict, flush=True)
    else:
        print(f"The calibration on these frames is known from an earlier run: {file}", flush=True)
    for copy in {own, cached} - {file}:
        with suppress(UserError), replacing(copy) as partial:  # a home that can't be written loses only time
            shutil.copyfile(file, partial)
    return load_calibration(file, predictor.network, weights)


def _fitting_code() -> list[str]:
    """Another release fits otherwise, and must not be served the old file."""
    files = [*sorted(Path(fitting.__file__).parent.glob("*.py")), Path(distortions.__file__)]
    return [file.read_text(encoding="utf-8") for file in files]


def _key_of(file: Path) -> str | None:
    with suppress(UserError):
        return load_tree(file, "calibration").get("key")
    return None
