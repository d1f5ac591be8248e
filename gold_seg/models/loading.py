"""Build an mmseg model from its config and checkpoint."""

import copy
import logging
import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, cast

import torch
from mmengine.config import Config
from torch import nn

from gold_seg.errors import UserError
from gold_seg.mmseg_import import import_mmseg
from gold_seg.models import subnormals
from gold_seg.models.devices import resolve_device
from gold_seg.models.files import origin
from gold_seg.models.files.checkpoints import load_weights, read_checkpoint
from gold_seg.models.files.config_files import read_config_file
from gold_seg.models.files.mmseg_configs import datasets, frame_pipeline, pipelines, settle, step_name
from gold_seg.models.segmentation.class_names import names_and_palette


def load_model(
    config: str | os.PathLike[str] | Config,
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    device: str | torch.device = "cpu",
    trust_checkpoint: bool = False,
) -> nn.Module:
    """Like `mmseg.apis.init_model`, but it downloads nothing, unpickles no code and refuses weights that don't fit.

    The model is in eval mode, with a copy of the config in `cfg`, and `classes` and `palette` in `dataset_meta`.
    """
    target = resolve_device(device)
    cfg = copy.deepcopy(config) if isinstance(config, Config) else read_config_file(config)
    source = f"The config {cfg.filename}" if cfg.filename else "The config"
    if not isinstance(cfg.get("model"), Mapping) or "type" not in cfg.model:
        raise UserError(f"{source} has no `model = dict(type=...)`, so it describes no mmseg model.")
    settle(cast(Any, cfg))
    if not cfg.model.get("data_preprocessor"):
        cfg.model.data_preprocessor = dict(type="SegDataPreProcessor")
        if not any(step_name(step) == "Normalize" for steps in pipelines(cfg)[:1] for step in steps):
            logging.getLogger(__name__).warning("%s has no data_preprocessor, so the model gets BGR in 0..255.", source)
    saved = None if checkpoint is None else read_checkpoint(checkpoint, trust=trust_checkpoint)

    import_mmseg()
    from gold_seg.models.segmentation import nvlabs_segformer

    nvlabs_segformer.convert_model(cfg.model, saved.state_dict if saved else {})
    cfg.test_pipeline = frame_pipeline(cfg, source)
    model = _build(cfg, source)
    if saved is not None:
        load_weights(model, nvlabs_segformer.convert_weights(model, saved.state_dict), str(checkpoint))
        subnormals.flush(model)
        origin.note(model, trained_on=saved.trained_on)
    model.cfg = cfg
    model.dataset_meta = _dataset_meta(model, cfg, saved.meta if saved else {})
    return model.to(target).eval()


def _build(cfg: Config, source: str) -> Any:
    from mmengine.dataset import Compose
    from mmengine.model import revert_sync_batchnorm
    from mmseg.models import BaseSegmentor
    from mmseg.registry import MODELS

    _forget_pretrained(cfg.model)
    try:
        with warnings.catch_warnings(action="ignore"):
            Compose(cfg.test_pipeline)
            model = _build_any_channels(cfg.model, MODELS.build)
    except Exception as error:
        raise UserError(
            f"{source} has a model or test pipeline that mmseg cannot build: {error}{_advice(error)}"
        ) from error
    if not isinstance(model, BaseSegmentor):
        raise UserError(f"{source} describes a {type(model).__name__}, which is not a segmentor.")
    return revert_sync_batchnorm(model)


def _build_any_channels(model_config: Any, build: Callable[[Any], Any]) -> Any:
    """Upstream's preprocessor takes a mean and std for any number of channels, and the fork's only for 1 or 3."""
    given = model_config.data_preprocessor
    if "SegDataPreProcessor" not in str(given.get("type")) or len(given.get("mean") or [0]) in (1, 3):
        return build(model_config)
    stand_in = copy.deepcopy(model_config)
    stand_in.data_preprocessor.update(mean=[0.0], std=[1.0])
    model = build(stand_in)
    for name in ("mean", "std"):
        setattr(model.data_preprocessor, name, torch.tensor(given[name], dtype=torch.float).view(-1, 1, 1))
    return model


def _advice(error: Exception) -> str:
    if "registry" in str(error):
        return " Name the module that defines it in the config's custom_imports: it is looked for beside the config."
    return ""


def _forget_pretrained(node: Any) -> None:
    if isinstance(node, dict):
        if "pretrained" in node:
            node["pretrained"] = None
        if "timm" in str(node.get("type")).lower():
            node["pretrained"] = False  # timm backbones download by default, and while they are built
        if "Pretrained" in str(node.get("init_cfg")):
            node["init_cfg"] = None
        node = list(node.values())
    if isinstance(node, list | tuple):
        for child in node:
            _forget_pretrained(child)


def _dataset_meta(model: Any, cfg: Config, meta: Mapping[str, Any]) -> dict[str, Any]:
    """The first class names and the first palette on offer that have the model's number of classes."""
    from mmseg.registry import DATASETS

    offers = [meta.get("dataset_meta"), {"classes": meta.get("CLASSES"), "palette": meta.get("PALETTE")}]
    offers.append(cfg.get("metainfo"))
    for dataset in datasets(cfg, "test", "val", "train"):
        kind = dataset.get("type")
        kind = DATASETS.get(kind) if isinstance(kind, str) else kind
        offers += [dataset.get("metainfo"), getattr(kind, "METAINFO", None)]
    offers.append(getattr(model, "METAINFO", None))
    # One output channel tells a class from its background.
    return names_and_palette(offers, max(2, model.num_classes))
