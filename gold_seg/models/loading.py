"""Build an mmseg model from its config and checkpoint."""

import copy
import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from mmengine.config import Config
from torch import nn

from gold_seg.errors import UserError
from gold_seg.mmseg_import import import_mmseg
from gold_seg.models.devices import resolve_device
from gold_seg.models.files.checkpoints import load_weights, read_checkpoint
from gold_seg.models.files.config_files import read_config_file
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
    cfg.model.data_preprocessor = _data_preprocessor(cfg, source)
    saved = None if checkpoint is None else read_checkpoint(checkpoint, trust=trust_checkpoint)

    import_mmseg()
    model = _build(cfg, source)
    if saved is not None:
        load_weights(model, saved.state_dict, str(checkpoint))
    model.cfg = cfg
    model.dataset_meta = _dataset_meta(model, cfg, saved.meta if saved else {})
    return model.to(target).eval()


def _data_preprocessor(cfg: Config, source: str) -> dict[str, Any]:
    # mmengine's Runner takes it from either place.
    if preprocessor := cfg.model.get("data_preprocessor") or cfg.get("data_preprocessor"):
        return preprocessor
    if "img_norm_cfg" in cfg:
        raise UserError(
            f"{source} is written for mmseg 0.x: it normalises frames with img_norm_cfg, where mmseg 1.x needs "
            "model.data_preprocessor. Use the model's 1.x config. The checkpoint can stay."
        )
    logging.getLogger(__name__).warning("%s has no data_preprocessor, so the model gets BGR in 0..255.", source)
    return dict(type="SegDataPreProcessor")


def _build(cfg: Config, source: str) -> Any:
    from mmengine.dataset import Compose
    from mmengine.model import revert_sync_batchnorm
    from mmseg.models import BaseSegmentor
    from mmseg.registry import MODELS

    _forget_pretrained(cfg.model)
    try:
        with warnings.catch_warnings(action="ignore"):
            cfg.test_pipeline = _test_pipeline(cfg)
            Compose(cfg.test_pipeline)
            model = MODELS.build(cfg.model)
    except Exception as error:
        raise UserError(f"{source} has a model or test pipeline that mmseg cannot build: {error}") from error
    if not isinstance(model, BaseSegmentor):
        raise UserError(f"{source} describes a {type(model).__name__}, which is not a segmentor.")
    return revert_sync_batchnorm(model)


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


def _datasets(cfg: Config, *splits: str) -> Iterator[Mapping[str, Any]]:
    """The data set configs of these splits, unwrapped."""
    for split in splits:
        dataset = (cfg.get(f"{split}_dataloader") or {}).get("dataset")
        while isinstance(dataset, Mapping):
            yield dataset
            dataset = dataset.get("dataset") or next(iter(dataset.get("datasets", ())), None)


def _test_pipeline(cfg: Config) -> list[dict[str, Any]]:
    pipelines = [cfg.get("test_pipeline"), *(dataset.get("pipeline") for dataset in _datasets(cfg, "test", "val"))]
    steps = next(filter(None, pipelines), [dict(type="LoadImageFromFile"), dict(type="PackSegInputs")])
    return [copy.deepcopy(step) for step in steps if "Annotation" not in str(step["type"])]


def _dataset_meta(model: Any, cfg: Config, meta: Mapping[str, Any]) -> dict[str, Any]:
    """The first class names and the first palette on offer that have the model's number of classes."""
    from mmseg.registry import DATASETS

    offers = [meta.get("dataset_meta"), {"classes": meta.get("CLASSES"), "palette": meta.get("PALETTE")}]
    offers.append(cfg.get("metainfo"))
    for dataset in _datasets(cfg, "test", "val", "train"):
        kind = dataset.get("type")
        kind = DATASETS.get(kind) if isinstance(kind, str) else kind
        offers += [dataset.get("metainfo"), getattr(kind, "METAINFO", None)]
    offers.append(getattr(model, "METAINFO", None))
    # One output channel tells a class from its background.
    return names_and_palette(offers, max(2, model.num_classes))
