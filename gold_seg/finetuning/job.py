"""From a model, clean frames and a pile of drives to an ordinary checkpoint, and its comparison with the model."""

import copy
import dataclasses
import json
import logging
import math
import os
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from gold_seg.comparison import comparing, trained_on
from gold_seg.comparison.contenders import Contender, digest
from gold_seg.core.iou import figure
from gold_seg.core.pixels import Pixels
from gold_seg.errors import UserError, blamed_on
from gold_seg.finetuning import checkpoint, recipe
from gold_seg.finetuning.batches import AllWeather
from gold_seg.finetuning.cache import INDEX, Cache
from gold_seg.finetuning.choosing import PASSES_A_FRAME, Step, choose
from gold_seg.finetuning.gathering import Gatherer
from gold_seg.finetuning.picking import DARK, unseen
from gold_seg.finetuning.recipe import FinetuneSettings
from gold_seg.finetuning.trainer import MOST_RUNS, Trainer, require_trainable
from gold_seg.mentor.backbone import DEFAULT, Backbone
from gold_seg.mentor.head import Mentor
from gold_seg.models.files.checkpoints import weights_digest
from gold_seg.models.predictors.base import Predictor
from gold_seg.runs import work_dir
from gold_seg.runs.config import RunSettings, resolve
from gold_seg.runs.inputs import Inputs
from gold_seg.settings import build_settings
from gold_seg.storage import load_tree, write_json
from gold_seg.streams.base import Stream
from gold_seg.streams.drives.opening import DriveSettings, check_inputs

logger = logging.getLogger(__name__)
Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
PROGRESS, NOTES = "training.safetensors", "finetune.json"
WEIGHTS = (checkpoint.FILE_NAME, "model.safetensors")
OUTPUTS = (*WEIGHTS, PROGRESS, NOTES, recipe.FILE_NAME, recipe.CACHE, trained_on.FILE_NAME, *comparing.OUTPUTS)
#: In one run, more steps than so many for each frame only learn the labels' mistakes, and wear the day down.
STEPS_A_FRAME, LEAST_STEPS = 10, 300


@dataclass
class Finetuned:
    """`notes` and `comparison` are what finetune.json and comparison.json hold."""

    checkpoint: Path
    notes: dict[str, Any]
    comparison: dict[str, Any]


def finetune(
    model: nn.Module,
    *,
    clean: Paths = (),
    input: Paths,
    work_dir: str | os.PathLike[str],
    labels: Paths | None = None,
    topic: str | Sequence[str] | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    seed: int = 0,
    **settings: Any,
) -> Finetuned:
    """Fine-tune a copy of `model`, which takes (RGB in [0, 1] − `mean`) / `std`, or is an mmseg model.

    The result has the form of the file `checkpoint`, or is a state dict. `settings` are those of `FinetuneSettings`.
    """
    options = build_settings(FinetuneSettings, {"clean": clean, **settings}, "finetune")
    data = {key: each for key, each in dict(input=input, labels=labels, topic=topic).items() if each is not None}
    run = resolve({"model": f"hf:{type(model).__name__}", "data": data, "resume": resume, "seed": seed}, {})
    return run_finetuning(
        run, options, Path(work_dir), _Given(copy.deepcopy(model), Pixels.given(mean, std), checkpoint)
    )


@dataclass
class _Given:
    module: nn.Module | None = None
    pixels: Pixels | None = None
    checkpoint: str | os.PathLike[str] | None = None


def run_finetuning(
    settings: RunSettings, options: FinetuneSettings, folder: Path, given: _Given | None = None
) -> Finetuned:
    deadline, given = time.monotonic() + 60 * options.minutes, given or _Given()
    options = _checked(options, folder)
    others = [*options.clean, *options.clean_labels, *([given.checkpoint] if given.checkpoint else [])]
    work_dir.require_apart(folder, [*settings.input_paths(), *map(Path, others)], OUTPUTS)
    with work_dir.claimed(folder, resume=True, overwrite=False):
        _require_own(folder, settings.resume)
        data = settings.data | {"parts": None, "partial_labels": True}
        inputs = Inputs(dataclasses.replace(settings, data=data), given.module, given.pixels)
        predictor, network = inputs.predictor, require_trainable(inputs.predictor)
        with blamed_on(f"The model can't be trained on the frames of {', '.join(inputs.data.inputs)}"):
            cache, mentor, gatherer = _labelled(inputs, options, folder)
            original = copy.deepcopy(predictor)
            clean, drives = (cache.examples(cache.chosen(clean, aside=False)) for clean in (True, False))
            weights = dict(network.model.requires_grad_().named_parameters())
            trainer = Trainer(network, weights, AllWeather(require_trainable(original), drives, clean), settings.seed)
            clean_aside, aside = (unseen(cache.entries, clean) for clean in (True, False))
            if (folder / PROGRESS).exists():
                trainer.load_state_dict(load_tree(folder / PROGRESS, "progress")["trainer"])
                logger.warning("Training goes on from step %d of %d.", trainer.steps, trainer.planned)
            else:
                ending = len(clean_aside + aside) * (PASSES_A_FRAME * gatherer.model_seconds + gatherer.mentor_seconds)
                seconds = max(deadline - time.monotonic() - 1.2 * ending - options.minutes, 20 * options.minutes)
                a_run = max(LEAST_STEPS, STEPS_A_FRAME * len(drives))
                trainer.plan(seconds, options.steps or MOST_RUNS * a_run, bool(options.steps), a_run)
            trainer.train(folder / PROGRESS, {})
            steps = dataclasses.replace(options, steps=trainer.steps)
            recipe.write_recipe(folder / recipe.FILE_NAME, inputs.settings, steps, named=given.module is None)
            tried, step = choose(trainer, cache.examples(clean_aside), cache.examples(aside), options.max_clean_loss)
        notes = _notes(cache, trainer, tried, step, options)
        notes["misfed"] = predictor.description.get("misfed")
        write_json(folder / NOTES, notes)
        if step is None:
            raise UserError(_why_none(tried, options.max_clean_loss, folder))
        source, path = given.checkpoint or inputs.settings.checkpoint, folder / checkpoint.FILE_NAME
        checkpoint.write_like(network.model, str(source) if source else None, settings.trust_checkpoint, path)
        return Finetuned(path, notes, _compared(original, predictor, cache, mentor, folder))


def _checked(options: FinetuneSettings, folder: Path) -> FinetuneSettings:
    """A cache stands in for clean frames that are gone, and the drives of a first run stand in for a cache."""
    cached = options.cache is not None and Path(options.cache, INDEX).exists()
    if options.earlier and not cached:
        raise UserError(
            f"The cache {options.cache} is missing, so {', '.join(options.earlier)} would be forgotten. Bring it back, "
            "or start without the recipe and give all drives as --input."
        )
    if cached and not any(Path(each).exists() for each in options.clean):
        return dataclasses.replace(options, clean=[], clean_labels=[])
    if not options.clean:
        raise UserError("Pass --clean: the model's training frames, or any drive in daylight.")
    check_inputs(DriveSettings(list(options.clean), options.clean_labels))
    return options if cached else dataclasses.replace(options, cache=None)


def _require_own(folder: Path, resume: bool) -> None:
    if (folder / recipe.CACHE / INDEX).exists():
        if not resume:
            raise UserError(
                f"{folder} holds a run already. Pass --resume to go on with it, or choose another --work-dir."
            )
    elif taken := [name for name in OUTPUTS if name != recipe.CACHE and (folder / name).exists()]:
        raise UserError(f"{folder / taken[0]} would be lost. Choose another --work-dir.")


def _labelled(inputs: Inputs, options: FinetuneSettings, folder: Path) -> tuple[Cache, Mentor, Gatherer]:
    predictor, data, place = inputs.predictor, inputs.data, folder / recipe.CACHE
    network = require_trainable(predictor)
    pile: Stream = inputs.open_input(data.input, data.labels, True) if data.input else inputs.stream
    clean = inputs.open_input(options.clean, options.clean_labels, True) if options.clean else None
    pipeline = inputs.settings.model.get("test_pipeline") if isinstance(inputs.settings.model, dict) else None
    model = digest([predictor.description["weights_sha256"], json.dumps(pipeline, default=str)])
    run = digest([[each.fingerprint(), len(each.labelled_positions())] for each in (pile, clean) if each])
    resumed = (place / INDEX).exists()
    earlier = place if resumed else options.cache
    cache = Cache.load(Path(earlier), model) if earlier else Cache(place, model)
    if resumed and cache.run != run:
        raise UserError(
            f"The run in {folder} was on other frames or labels, so it can't be resumed. To add drives to it, give "
            f"{folder / recipe.FILE_NAME} as the recipe, and another --work-dir."
        )
    head = cache.mentor_head(network.device)
    backbone = Backbone(options.mentor or (head.backbone if head else DEFAULT), network.device)
    gatherer = Gatherer(predictor, network, backbone, options)
    gatherer.time_passes(clean or pile)
    if not resumed:
        if head:
            Mentor(head, "", backbone)  # which refuses another backbone
            cache = cache.continued_in(place)
        elif earlier:
            raise UserError(f"The run of {earlier} is unfinished. Go on with it by --resume first.")
        gatherer.pick(cache, clean, pile)
        cache.run = run
    gatherer.require_space(cache)
    cache.save()
    if clean:
        gatherer.label_clean(cache, clean)
    mentor = gatherer.mentor(cache, inputs.settings.seed)
    gatherer.label_pile(cache, pile, mentor)
    return cache, mentor, gatherer


def _notes(
    cache: Cache, trainer: Trainer, tried: Sequence[Step], step: Step | None, options: FinetuneSettings
) -> dict[str, Any]:
    parts = {
        "drives": (False, False),
        "drives_aside": (False, True),
        "clean": (True, False),
        "clean_aside": (True, True),
    }
    return {
        "frames": {name: len(cache.chosen(*part)) for name, part in parts.items()},
        "labelled_by_people": sum(entry.labelled for entry in cache.entries),
        "steps": trainer.steps,
        "runs": trainer.runs,
        "rate": trainer.rate,
        "trial": [[rate, figure(loss if loss < math.inf else math.nan)] for rate, loss in trainer.trial],
        "bfloat16": trainer.amp,
        "max_clean_loss": options.max_clean_loss,
        "clean_basis": "labels" if any(entry.labelled for entry in unseen(cache.entries, clean=True)) else "model",
        "tried": [each._asdict() for each in tried],
        "chosen": step and step._asdict(),
    }


def _why_none(tried: Sequence[Step], limit: float, folder: Path) -> str:
    if useful := [step for step in tried if step.useful]:
        least = min(step.clean_loss for step in useful)
        cause = (
            f"each useful one loses {least:.1f} mIoU or more on clean frames, and --max-clean-loss is {limit:g}. "
            "To allow more, raise that and add --resume, which doesn't train again"
        )
    else:
        cause = "none gains on the frames that were kept aside. Give it more frames or more --minutes"
    return f"No step toward the trained weights is both safe and useful, so {folder} has no new checkpoint: {cause}."


def _compared(old: Predictor, new: Predictor, cache: Cache, mentor: Mentor, folder: Path) -> dict[str, Any]:
    new.description = new.description | {"weights_sha256": weights_digest(new.network.model)}
    learnt = [(entry.name, entry.signature) for entry in cache.entries if not entry.aside]
    listed = trained_on.TrainedOn(new.description["weights_sha256"], mentor.head.fingerprint, learnt)
    listed.write(folder / trained_on.FILE_NAME)
    conditions = defaultdict(list)
    drives = {entry.drive for entry in unseen(cache.entries, clean=False)}
    for entry in unseen(cache.entries, clean=False):
        # Among many drives, each has too few frames aside to be judged alone.
        light = "dark" if entry.brightness < DARK else "light"
        conditions[(entry.drive or "drive") if len(drives) <= 6 else f"{light} drives"].append(entry)
    conditions["clean frames"] += unseen(cache.entries, clean=True)
    return comparing.compare(
        Contender.of(old, "the source model"),
        Contender.of(new, checkpoint.FILE_NAME),
        {name: cache.samples(entries) for name, entries in conditions.items()},
        new.classes,
        new.palette or [],
        folder,
        mentor=lambda: mentor,
        trained_on=[mark for _, mark in learnt],
    )
