"""What an mmseg config says about inference, wherever and in whichever version it says so."""

import copy
import inspect
import logging
from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any

from gold_seg.errors import UserError

logger = logging.getLogger(__name__)
Step = Mapping[str, Any]
_OLD_STEPS = ("MultiScaleFlipAug", "ImageToTensor", "DefaultFormatBundle", "Collect")


def step_name(step: Step) -> str:
    """A config may give the class itself, or its name with a scope."""
    return str(getattr(step["type"], "__name__", step["type"])).rpartition(".")[2]


def settle(cfg: MutableMapping[str, Any]) -> None:
    """Bring a config, in place, to the form of mmseg 1.x in which `model` holds all that it needs."""
    model = cfg["model"]
    # mmengine's Runner takes the preprocessor from either place.
    if not model.get("data_preprocessor") and cfg.get("data_preprocessor"):
        model["data_preprocessor"] = cfg["data_preprocessor"]
    if not model.get("data_preprocessor"):
        upgrade(cfg)
    if not (model.get("test_cfg") or {}).get("mode"):
        # At the top level it is the model's in early configs, and the test loop's in later ones.
        outer = cfg.get("test_cfg") or {}
        model["test_cfg"] = {"mode": "whole", **(outer if "mode" in outer else {}), **(model.get("test_cfg") or {})}


def datasets(cfg: Mapping[str, Any], *splits: str) -> Iterator[Mapping[str, Any]]:
    """The data set configs of these splits, unwrapped."""
    for split in splits:
        dataset = (cfg.get(f"{split}_dataloader") or {}).get("dataset")
        while isinstance(dataset, Mapping):
            yield dataset
            dataset = dataset.get("dataset") or next(iter(dataset.get("datasets", ())), None)


def pipelines(cfg: Mapping[str, Any]) -> list[list[Step]]:
    """Those for testing, the one that counts first."""
    found = [cfg.get("test_pipeline"), *(dataset.get("pipeline") for dataset in datasets(cfg, "test", "val"))]
    return [pipeline for pipeline in found if pipeline]


def frame_pipeline(cfg: Mapping[str, Any], source: str) -> list[Step]:
    """The test pipeline without its labels. `source` names the config."""
    offers = [[step for step in steps if "Annotation" not in step_name(step)] for steps in pipelines(cfg)]
    steps: list[Step] = offers[0] if offers else [dict(type="LoadImageFromFile"), dict(type="PackSegInputs")]
    if offers[1:2] not in ([], [steps]):
        logger.warning("%s gives its test data set another pipeline than test_pipeline, which is the one used.", source)
    if several := next((name for name in map(step_name, steps) if name in ("TestTimeAug", "MultiScaleFlipAug")), None):
        raise UserError(
            f"{source} has {several} in its test pipeline, which makes several views of a frame, and a run predicts "
            "from one. Use the pipeline without it: mmseg keeps that step in tta_pipeline."
        )
    if not steps or not step_name(steps[0]).startswith("Load"):
        steps = [dict(type="LoadImageFromFile"), *steps]
    return copy.deepcopy(steps)


def ignored_id(cfg: Mapping[str, Any]) -> int | None:
    """The evaluator's `ignore_index`, if it sets one."""
    evaluators = cfg.get("test_evaluator") or cfg.get("val_evaluator") or []
    if isinstance(evaluators, Mapping):
        evaluators = evaluators.get("metrics", evaluators)
    evaluators = [evaluators] if isinstance(evaluators, Mapping) else evaluators
    return next((each["ignore_index"] for each in evaluators if "ignore_index" in each), None)


def label_options(cfg: Mapping[str, Any]) -> dict[str, Any]:
    """How mmseg would read and score this config's test labels, as the keywords of `LabelRules`."""
    from mmseg.registry import DATASETS

    steps = [step for pipeline in pipelines(cfg) for step in pipeline if "Annotation" in step_name(step)]
    stated = [step.get("reduce_zero_label") for step in steps]
    options: dict[str, Any] = {} if (ignored := ignored_id(cfg)) is None else {"ignore_index": ignored}
    if dataset := next(
        (each for each in datasets(cfg, "test", "val") if not {"dataset", "datasets"} & set(each)), None
    ):
        kind = DATASETS.get(name) if isinstance(name := dataset.get("type"), str) else name
        default = inspect.signature(kind).parameters.get("reduce_zero_label") if kind else None
        stated = [dataset.get("reduce_zero_label"), *stated, default and default.default is True]
        options["void_id"] = dataset.get("ignore_index")
        own, all_classes = (
            each.get("classes") for each in (dataset.get("metainfo") or {}, getattr(kind, "METAINFO", {}))
        )
        if own and all_classes and set(own) <= set(all_classes):
            options["label_map"] = kind.get_label_map(own)  # type: ignore[union-attr]
    return options | {"reduce_zero_label": next((each for each in stated if each is not None), False)}


def upgrade(cfg: MutableMapping[str, Any]) -> None:
    """mmseg 0.x normalised in the pipeline, wrapped it in MultiScaleFlipAug, and kept data sets under `data`."""
    test = (cfg.get("data") or {}).get("test") or {}
    steps = test.get("pipeline") or cfg.get("test_pipeline") or []
    if not any(step_name(step) in _OLD_STEPS for step in steps):
        if cfg.get("img_norm_cfg") and not any(step_name(step) == "Normalize" for step in steps):
            cfg["model"]["data_preprocessor"] = _preprocessor(cfg["img_norm_cfg"])
        return
    pipeline: list[Step] = []
    for outer in steps:
        scales = outer.get("img_scale")
        scale = scales[0] if scales and isinstance(scales[0], list | tuple) else scales
        if outer.get("flip") or isinstance(outer.get("img_ratios"), list | tuple) or scale is not scales:
            logger.warning("The config's MultiScaleFlipAug makes several views of a frame. One plain view is used.")
        for step in outer.get("transforms", [outer]):
            name = step_name(step)
            if name == "Normalize":
                cfg["model"]["data_preprocessor"] = _preprocessor(step)
            elif name in ("Resize", "AlignedResize"):
                if scale:
                    pipeline.append(dict(type="Resize", scale=tuple(scale), keep_ratio=step.get("keep_ratio", True)))
                if name == "AlignedResize":
                    pipeline.append(dict(type="ResizeToMultiple", size_divisor=step.get("size_divisor", 32)))
            elif name == "Pad" and cfg["model"].get("data_preprocessor"):
                sizes = {key: step[key] for key in ("size", "size_divisor") if key in step}
                cfg["model"]["data_preprocessor"]["test_cfg"] = sizes
            elif name not in (*_OLD_STEPS, "RandomFlip"):
                pipeline.append(step)
    cfg["test_pipeline"] = [*pipeline, dict(type="PackSegInputs")]
    if test:
        kept = {key: test[key] for key in ("type", "reduce_zero_label") if key in test}
        cfg["test_dataloader"], cfg["data"] = {"dataset": kept}, {}


def _preprocessor(norm: Step) -> dict[str, Any]:
    return dict(type="SegDataPreProcessor", mean=norm["mean"], std=norm["std"], bgr_to_rgb=norm.get("to_rgb", True))
