"""Train a source model with mmengine's Runner, without the Runner's habit of unpickling whatever it is given."""

import logging
import os
import pickle
import traceback
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from mmengine.config import Config
from mmengine.dist import is_main_process
from mmengine.model import is_model_wrapper
from mmengine.registry import RUNNERS
from mmengine.runner import CheckpointLoader, Runner

from gold_seg.errors import UserError
from gold_seg.mmseg_import import import_mmseg
from gold_seg.models.files.checkpoints import read_checkpoint
from gold_seg.models.files.config_files import read_config_file
from gold_seg.models.files.restricted_pickle import load_restricted, plain
from gold_seg.runs.config import find_config
from gold_seg.storage import replacing

REQUIRED = ("model", "train_dataloader", "train_cfg", "optim_wrapper")


def train(
    config: str | Path,
    options: Mapping[str, Any],
    work_dir: Path | None = None,
    *,
    resume: bool = False,
    half: bool = False,
    trust_checkpoint: bool = False,
) -> Path:
    """Run the training that `config` describes, and return the file that holds the final weights alone."""
    cfg = _read(config, options)
    work_dir = Path(work_dir or cfg.get("work_dir") or f"work_dirs/{Path(config).stem}").expanduser()
    cfg.work_dir = str(work_dir)
    _choose_start(cfg, work_dir, resume)
    work_dir.mkdir(parents=True, exist_ok=True)
    with _explained(cfg, work_dir), _checkpoints_read_safely(cfg, trust_checkpoint):
        runner = RUNNERS.build(cfg) if "runner_type" in cfg else Runner.from_cfg(cfg)
        _check_inputs(runner, cfg)
        runner.train()
    weights = work_dir / "weights.pth"
    if is_main_process():
        _save_weights(runner, weights, half)
    return weights


def _read(config: str | Path, options: Mapping[str, Any]) -> Config:
    import_mmseg()  # before the config's custom_imports can import it noisily
    cfg = read_config_file(find_config(config))
    try:
        cfg.merge_from_dict(dict(options))
    except (TypeError, KeyError) as error:
        raise UserError(f"The options {', '.join(options)} don't fit the config {config}: {error}") from error
    if missing := [key for key in REQUIRED if not cfg.get(key)]:
        raise UserError(f"The config {config} describes no training: it has no {', '.join(missing)}.")
    cfg.default_scope = cfg.get("default_scope", "mmseg")
    # mmengine keeps loggers and visualisers by this name and the second, so two quick trainings would share theirs.
    cfg.experiment_name = cfg.get("experiment_name") or f"{Path(config).stem}_{uuid.uuid4().hex[:6]}"
    return cfg


def _choose_start(cfg: Config, work_dir: Path, resume: bool) -> None:
    """Set `load_from` and `resume`. Left alone, a resumed fine-tuning would go back to the weights it began with."""
    if cfg.get("resume") and cfg.get("load_from"):
        return
    resume = resume or cfg.get("resume", False)
    pointer = work_dir / "last_checkpoint"
    if not resume and (pointer.exists() or (work_dir / "weights.pth").exists()):
        raise UserError(f"{work_dir} holds an earlier training. Continue it with --resume, or give another --work-dir.")
    cfg.resume = resume and pointer.exists()
    if cfg.resume:
        last = Path(pointer.read_text().strip())
        moved = work_dir / last.name  # the pointer is an absolute path, and the folder may have moved since
        cfg.load_from = str(moved if moved.exists() else last)
    elif resume:
        logging.getLogger(__name__).warning("%s has no checkpoint to resume, so training starts anew.", work_dir)


def _check_inputs(runner: Runner, cfg: Config) -> None:
    """mmengine would wait for ever on an empty data set, and only logs that `load_from` is another network's."""
    try:
        frames = len(runner.train_dataloader.dataset)
    except ValueError as error:
        if "need at least one array" not in str(error):  # how most data sets report that they are empty
            raise
        frames = 0
    if not frames:
        raise UserError(f"The train_dataloader of {cfg.filename} finds no frames. Check its folders and suffixes.")
    if cfg.get("load_from"):
        checkpoint = CheckpointLoader.load_checkpoint(cfg.load_from, "cpu")
        names = {name.removeprefix("module.") for name in checkpoint.get("state_dict", checkpoint)}
        if names.isdisjoint(_model(runner).state_dict()):
            raise UserError(
                f"The checkpoint {cfg.load_from} has none of the model's weights. "
                "Weights of a backbone alone go in model.backbone.init_cfg, not in load_from."
            )


def _model(runner: Runner) -> torch.nn.Module:
    return runner.model.module if is_model_wrapper(runner.model) else runner.model


@contextmanager
def _explained(cfg: Config, work_dir: Path) -> Iterator[None]:
    """What fails under the Runner is nearly always the config or its data."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        report = work_dir / "error.txt"
        report.write_text(traceback.format_exc(), encoding="utf-8")
        cause = f"{type(error).__name__}: {str(error).strip().rstrip('.')}"
        raise UserError(f"Training with {cfg.filename} stopped. {cause}. The traceback is in {report}.") from error


@contextmanager
def _checkpoints_read_safely(cfg: Config, trust: bool) -> Iterator[None]:
    """`load_from`, resuming and every backbone's pretrained weights all pass through `CheckpointLoader`."""
    download = CheckpointLoader.load_checkpoint

    def load(filename: str, map_location: Any = None, logger: Any = "current") -> Any:
        if "://" not in filename:
            if cfg.get("resume") and filename == cfg.load_from:
                return _read_training_state(Path(filename).expanduser(), trust)
            saved = read_checkpoint(filename, trust=trust)
            return {"state_dict": saved.state_dict, "meta": saved.meta}
        try:
            with mock.patch.dict(os.environ, {} if trust else {"TORCH_FORCE_WEIGHTS_ONLY_LOAD": "1"}):
                checkpoint = download(filename, map_location, logger)
        except pickle.UnpicklingError as error:
            raise UserError(
                f"The checkpoint {filename} holds more than weights. Download it and give the file, or, "
                "if you trust its source to run any code, pass --trust-checkpoint."
            ) from error
        return _without_program(checkpoint)

    with mock.patch.object(CheckpointLoader, "load_checkpoint", load):
        yield


def _read_training_state(path: Path, trust: bool) -> dict[str, Any]:
    weights, meta, *_ = read_checkpoint(path, trust=trust)
    if not {"iter", "epoch"} <= meta.keys():
        raise UserError(f"The checkpoint {path} has weights but no training to resume. Use it as load_from alone.")
    with path.open("rb") as file:
        state = torch.load(file, "cpu", weights_only=False) if trust else plain(load_restricted(file))
    # Logged losses are objects of mmengine's, and only smooth the next lines of the log.
    notes = state.get("message_hub", {}).get("runtime_info", {})
    hub = {"log_scalars": {}, "runtime_info": notes, "resumed_keys": dict.fromkeys(notes, True)}
    return _without_program(state | {"state_dict": weights, "message_hub": hub})


def _without_program(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """`Runner.resume` would execute the text in meta.config."""
    checkpoint.get("meta", {}).pop("config", None)
    return checkpoint


def _save_weights(runner: Runner, path: Path, half: bool) -> None:
    """Unlike the Runner's checkpoints, this has no optimiser, log or paths, and loads with `weights_only=True`."""
    weights = {name: tensor.cpu() for name, tensor in _model(runner).state_dict().items()}
    for name, tensor in weights.items():
        if half and tensor.is_floating_point() and tensor.half().isfinite().all():
            weights[name] = tensor.half()
    metainfo = getattr(runner.train_dataloader.dataset, "metainfo", {})
    dataset_meta = {key: plain(metainfo[key]) for key in ("classes", "palette") if key in metainfo}
    with replacing(path) as partial:
        torch.save({"format": 1, "state_dict": weights, "meta": {"dataset_meta": dataset_meta}}, partial)
