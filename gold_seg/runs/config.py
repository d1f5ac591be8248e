"""A run's settings, from its config, the command's flags and --cfg-options, in that order."""

import copy
import dataclasses
import difflib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mmengine.config import Config

from gold_seg.errors import UserError, unknown_name
from gold_seg.models import hugging_face
from gold_seg.models.files.checkpoints import split_checkpoint
from gold_seg.models.files.config_files import custom_modules, read_config_file
from gold_seg.models.files.mmseg_configs import datasets, ignored_id, settle, upgrade
from gold_seg.models.files.model_files import import_folder, names_function
from gold_seg.models.predictors.settings import ModelSettings
from gold_seg.paths import CONFIGS
from gold_seg.settings import Count, NonNegative, Seed, build_settings
from gold_seg.streams.base import IGNORE

#: The entries of an mmseg config that bear on inference.
MMSEG_KEYS = ("model", "test_pipeline", "metainfo", "img_norm_cfg", "test_dataloader", "val_dataloader")
#: Those that matter only until they have been merged into the others.
OUTER_KEYS = ("data_preprocessor", "test_cfg", "test_evaluator", "val_evaluator", "custom_imports")


@dataclass
class RunSettings(ModelSettings):
    #: Whether `checkpoint` is CarlaTTA's own, which is looked for under `data.root` and has a shipped stand-in.
    benchmark_model: bool = False
    method: dict[str, Any] = field(default_factory=dict)
    prototypes: str | None = None
    calibration: str | None = None
    #: Frames on which the model works, from which the method takes its calibration or its prototypes.
    clean: list[str] = field(default_factory=list)
    #: Where the backbone of a calibration's mentor is now, if it has moved.
    mentor: str | None = None
    batch_size: Count = 1
    reset_per_domain: bool = False
    seed: Seed = 0
    compile: bool = False
    compare_source: bool = True
    work_dir: str | None = None
    resume: bool = False
    overwrite: bool = False
    save_every_seconds: NonNegative = 30.0
    #: Whether to keep some frames for the report.
    gallery: bool = True
    save_predictions: bool = False
    show_dir: str | None = None
    side_by_side: bool = False
    video: bool = False
    show: bool = False
    vis_backends: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.task != "segmentation" and self.calibration:
            raise UserError("A calibration is for segmentation.")
        if self.task != "segmentation" and (self.height or self.class_map):
            raise UserError("A height and a class map are for segmentation.")
        if self.task == "segmentation" and self.batch_size != 1:
            raise UserError("Segmentation takes one frame at a time, so batch_size must be 1.")

    def input_paths(self) -> list[Path]:
        """The files and folders that these settings name for reading, as far as they exist."""
        checkpoint = self.checkpoint and split_checkpoint(self.checkpoint)[0]
        named = [self.model, checkpoint, self.prototypes, self.calibration, self.class_map, self.method.get("name")]
        named += self.clean
        for data in (self.data, *(self.data.get("parts") or {}).values()):
            for value in map(data.get, ("input", "labels", "source")):
                named += value if isinstance(value, list | tuple) else [value]
        texts = [str(each).removeprefix(hugging_face.PREFIX) for each in named if isinstance(each, str | Path) and each]
        paths = [Path(each.rpartition(":")[0] if names_function(each) else each).expanduser() for each in texts]
        return [path for path in paths if os.path.exists(path)]  # noqa: PTH110, which takes any text


RUN_KEYS = [each.name for each in dataclasses.fields(RunSettings)]


def find_config(path: str | Path) -> Path:
    """The file itself, or else the shipped config of that name, so that configs/... works outside a checkout."""
    given = Path(path)
    shipped = CONFIGS.joinpath(*given.parts[given.parts[:1] == ("configs",) :])
    return shipped if not given.exists() and shipped.is_file() else given


def read_run_config(path: str | Path | None, task: str | None = None) -> dict[str, Any]:
    config = read_config_file(find_config(path)).to_dict() if path else {}
    if task and config.setdefault("task", task) != task:
        command = "cls" if task == "segmentation" else "test"
        raise UserError(f"{path} is a config for {config['task']}. Run it with `gold-seg {command}`.")
    return config


def resolve(config: Mapping[str, Any], options: Mapping[str, Any]) -> RunSettings:
    """`options` has dotted keys, such as `method.lr`. In segmentation, `model` may be the path of an mmseg config."""
    merged, options = copy.deepcopy(dict(config)), dict(options)
    segmentation = merged.setdefault("task", "segmentation") == "segmentation"
    merged.setdefault("batch_size", 1 if segmentation else 64)
    if (model := options.pop("model", None)) is not None:
        # Another model has other weights.
        merged.update(model=model, checkpoint=None)
    if model is not None or "checkpoint" in options:
        merged["benchmark_model"] = False
    if segmentation and isinstance(merged.get("model"), str) and not _names_module(merged["model"]):
        mmseg_config = read_config_file(find_config(merged["model"])).to_dict()
        if not isinstance(mmseg_config.get("model"), dict):
            raise UserError(f"{merged['model']} has no `model = dict(type=...)`, so it describes no mmseg model.")
        _upgrade(mmseg_config)
        merged = {key: value for key, value in merged.items() if key not in MMSEG_KEYS + OUTER_KEYS}
        merged |= {key: mmseg_config[key] for key in MMSEG_KEYS + OUTER_KEYS if key in mmseg_config}
    elif segmentation and isinstance(merged.get("model"), dict):
        _upgrade(merged)
    if isinstance(options.get("method"), str):
        options["method.name"] = options.pop("method")
    if "data.input" in options:
        merged["data"] = {key: value for key, value in merged.get("data", {}).items() if key not in ("parts", "labels")}
    merged["method"] = _chosen_method(merged, options.get("method.name"))
    merged = _merge(merged, options)
    if not merged.get("model"):
        raise UserError("No model was given. Pass a config, or --model.")
    values = {key: merged[key] for key in RUN_KEYS if key in merged}
    if segmentation and isinstance(merged["model"], dict):
        settle(merged)
        values["model"] = {key: merged[key] for key in MMSEG_KEYS if key in merged}
        if ignored_id(merged) not in (None, IGNORE):
            values["model"]["test_evaluator"] = {"ignore_index": ignored_id(merged)}
        found = {name: folder for name in custom_modules(merged) if (folder := import_folder(name))}
        values["imports"] = values.get("imports", {}) | found
        _default_to_test_set(values)
    return build_settings(RunSettings, values, "run")


def _upgrade(config: dict[str, Any]) -> None:
    """Before the options, which speak of the 1.x form, and of our `data`."""
    if not config["model"].get("data_preprocessor") and not config.get("data_preprocessor"):
        upgrade(config)


def _default_to_test_set(values: dict[str, Any]) -> None:
    """An mmseg config that is run with no other frames is tested as mmseg would test it."""
    data, model = values.setdefault("data", {}), values["model"]
    dataset = (model.get("test_dataloader") or {}).get("dataset") or {}
    named = any(data.get(key) is not None for key in ("input", "dataset", "sequence", "parts", "labels"))
    if not named and {"data_root", "data_prefix", "datasets", "dataset"} & set(dataset):
        data["dataset"] = dataset.get("datasets") or [dataset]
        if pipeline := next((each["pipeline"] for each in datasets(model, "test") if each.get("pipeline")), None):
            model["test_pipeline"] = pipeline


def _names_module(model: str) -> bool:
    return model.startswith(hugging_face.PREFIX) or names_function(model)


def _chosen_method(config: Mapping[str, Any], name: str | None) -> dict[str, Any]:
    """A config's `method` settings belong to the method that it names. `method_settings` has those of any."""
    own = config.get("method", {})
    own = {"name": own} if isinstance(own, str) else {"name": "gold", **own}
    name = str(name or own["name"])
    chosen = own if name.lower() == own["name"] else {"name": name}
    return {**config.get("method_settings", {}).get(name.lower(), {}), **chosen}


def _merge(config: dict[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    for key in options:
        _check_key(config, key)
    merged = Config(config)
    try:
        merged.merge_from_dict(dict(options))
    except (TypeError, KeyError) as error:
        raise UserError(f"The options {', '.join(options)} don't fit the config: {error}") from error
    return merged.to_dict()


def _check_key(config: Mapping[str, Any], key: str) -> None:
    """Methods and streams check their own keys. A model may take keys that its config leaves out."""
    first, *rest = key.split(".")
    known = {*RUN_KEYS, *(name for name in MMSEG_KEYS + OUTER_KEYS if name in config), "test_pipeline"}
    if first not in known:
        raise unknown_name("--cfg-options key", first, known)
    node = config.get(first) if first in MMSEG_KEYS else None
    for depth, part in enumerate(rest, 1):
        if not isinstance(node, Mapping):
            return
        if part not in node and (depth < len(rest) or difflib.get_close_matches(part, list(node), cutoff=0.75)):
            raise unknown_name(f"key in {key}:", part, node)
        node = node.get(part)
