"""A benchmark's own model: where its weights are, and the shipped model that stands in for it."""

import dataclasses
from pathlib import Path

from gold_seg.errors import UserError
from gold_seg.models.files.config_files import read_config_file
from gold_seg.paths import ASSETS, CONFIGS
from gold_seg.runs.config import RunSettings
from gold_seg.streams.drives import carlatta
from gold_seg.streams.drives import opening as drive
from gold_seg.streams.image_sets import opening as image_sets


def with_benchmark_model(settings: RunSettings, data: drive.DriveSettings | image_sets.ImageSetSettings) -> RunSettings:
    """A model that the user named stays. Built-in data gets the shipped model."""
    if isinstance(data, image_sets.ImageSetSettings):
        stands_in = image_sets.uses_builtin(data) and str(settings.model).startswith("robustbench:")
        return dataclasses.replace(settings, model="built-in", checkpoint=None) if stands_in else settings
    if not settings.benchmark_model:
        return settings
    if drive.uses_builtin(data):
        model = read_config_file(CONFIGS / "_base_/models/builtin.py").to_dict()
        return dataclasses.replace(settings, model=model, checkpoint=str(ASSETS / "street.pth"))
    return dataclasses.replace(settings, checkpoint=str(_carlatta_checkpoint(data, str(settings.checkpoint))))


def _carlatta_checkpoint(data: drive.DriveSettings, name: str) -> Path:
    roots = [carlatta.DEFAULT_ROOT]
    if data.root is not None:
        root = Path(data.root).expanduser()
        if not root.is_dir():
            raise UserError(f"The data root {root} does not exist. `gold-seg download --list` shows what can go there.")
        roots = [root, *sorted(root.glob("*/")), *roots]
    for root in roots:
        for path in root.glob(name):
            return path
    raise UserError(
        f"CarlaTTA's checkpoint {roots[0] / name} does not exist. Run `gold-seg download carlatta-checkpoints`, "
        "or pass --checkpoint, with --model if it is for another model."
    )
