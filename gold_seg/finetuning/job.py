"""From a model, clean frames and a pile of drives to an ordinary checkpoint, a lesson, and what to deploy."""

import copy
import dataclasses
import logging
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from gold_seg.calibration.files import load_calibration, save_calibration
from gold_seg.comparison import comparing, trained_on
from gold_seg.comparison.contenders import Contender
from gold_seg.comparison.folder import Folder
from gold_seg.core.pixels import Pixels
from gold_seg.errors import UserError, blamed_on
from gold_seg.finetuning import checkpoint, choosing, lesson, recipe
from gold_seg.finetuning.batches import Batches, OneCondition
from gold_seg.finetuning.cache import INDEX, Cache, Entry
from gold_seg.finetuning.choosing import Option, Step
from gold_seg.finetuning.labelling import running_statistics
from gold_seg.finetuning.mentoring import class_map_rows, is_segmentor, maps_the_model
from gold_seg.finetuning.merging import Merge
from gold_seg.finetuning.picking import DARK, light_of, unseen
from gold_seg.finetuning.planning import lesson_steps
from gold_seg.finetuning.preparing import Preparation
from gold_seg.finetuning.processes import ALONE, Processes, joined
from gold_seg.finetuning.recipe import FinetuneSettings
from gold_seg.finetuning.scoring import HeldOut
from gold_seg.finetuning.trainer import Trainer, require_trainable
from gold_seg.methods.source_data import Calibration
from gold_seg.models.files.checkpoints import split_checkpoint, weights_digest
from gold_seg.models.files.origin import to_float32
from gold_seg.models.wrappers import copied
from gold_seg.runs import work_dir
from gold_seg.runs.config import RunSettings, resolve
from gold_seg.runs.inputs import Inputs
from gold_seg.settings import build_settings
from gold_seg.storage import write_json
from gold_seg.streams.drives.opening import DriveSettings, check_inputs
from gold_seg.streams.sampling import evenly

logger = logging.getLogger(__name__)
Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
PROGRESS, NOTES = "training.safetensors", "finetune.json"
OUTPUTS = (
    *(*checkpoint.OUTPUTS, lesson.FILE_NAME, lesson.PROGRESS, PROGRESS, NOTES),
    *(recipe.FILE_NAME, recipe.CACHE, trained_on.FILE_NAME, *comparing.OUTPUTS),
)
#: Among more drives, each has too few held-out frames to be judged alone.
MOST_CONDITIONS = 6
#: The merge measures so many clean frames, and as many of the drives in each light.
MERGED_FRAMES = 24


@dataclass
class Finetuned:
    """`notes` and `comparison` are what finetune.json and comparison.json hold."""

    checkpoint: Path
    lesson: Path | None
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
    height: int | None = None,
    class_map: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    seed: int = 0,
    **settings: Any,
) -> Finetuned:
    """Fine-tune a copy of `model`, which takes (RGB in [0, 1] − `mean`) / `std`, or is an mmseg model.

    The result has the form of the file `checkpoint`, or is a state dict. `settings` are those of `FinetuneSettings`.
    """
    earlier = ["the earlier drives"] if settings.get("cache") else []
    options = build_settings(FinetuneSettings, {"clean": clean, "earlier": earlier, **settings}, "finetune")
    data = {key: each for key, each in dict(input=input, labels=labels, topic=topic).items() if each is not None}
    config = {"model": f"hf:{type(model).__name__}", "data": data, "resume": resume, "seed": seed}
    run = resolve(config | {"height": height, "class_map": class_map and os.fspath(class_map)}, {})
    return run_finetuning(run, options, Path(work_dir), _Given(copied(model), Pixels.given(mean, std), checkpoint))


@dataclass
class _Given:
    module: nn.Module | None = None
    pixels: Pixels | None = None
    checkpoint: str | os.PathLike[str] | None = None


def run_finetuning(
    settings: RunSettings, options: FinetuneSettings, folder: Path, given: _Given | None = None
) -> Finetuned:
    """Under `torchrun`, all processes label and train, and the first does the rest."""
    given, options = given or _Given(), _checked(options)
    weights = [split_checkpoint(str(each))[0] for each in (given.checkpoint, options.mentor_checkpoint) if each]
    others = [*map(Path, [*options.clean, *options.clean_labels]), *weights]
    work_dir.require_apart(folder, [*settings.input_paths(), *others], OUTPUTS)
    with joined() as processes, ExitStack() as stack:
        processes.by_first(lambda: _claim(stack, folder, settings.resume))
        data = settings.data | {"parts": None, "partial_labels": True}
        settings = dataclasses.replace(settings, data=data, device=processes.device(settings.device))
        inputs, options = _opened(settings, options, given)
        with blamed_on(f"The model can't be trained on the frames of {', '.join(inputs.data.inputs)}"):
            run = _Run(inputs, options, folder, processes, given)
            run.train()
            return processes.by_first(run.finish)


def _checked(options: FinetuneSettings) -> FinetuneSettings:
    """A cache stands in for clean frames, and the drives of a first run stand in for a cache."""
    cached = options.cache is not None and Path(options.cache, INDEX).exists()
    if options.earlier and not cached:
        raise UserError(
            f"The cache {options.cache} is missing, so {', '.join(options.earlier)} would be forgotten. Bring it back, "
            "or start without the recipe and give all drives as --input."
        )
    if not options.clean and not cached:
        raise UserError("Pass --clean: the model's training frames, or any drive in daylight.")
    if options.clean_labels and not options.clean:
        raise UserError("--clean-labels needs the frames that they belong to. Pass those as --clean.")
    if options.clean:
        check_inputs(DriveSettings(list(options.clean), options.clean_labels))
    return options if cached else dataclasses.replace(options, cache=None)


def _claim(stack: ExitStack, folder: Path, resume: bool) -> None:
    stack.enter_context(work_dir.claimed(folder, resume=True, overwrite=False))
    if (folder / recipe.CACHE / INDEX).exists():
        if not resume:
            raise UserError(
                f"{folder} holds a run already. Pass --resume to go on with it, or choose another --work-dir."
            )
    elif taken := [name for name in OUTPUTS if name != recipe.CACHE and (folder / name).exists()]:
        raise UserError(f"{folder / taken[0]} would be lost. Choose another --work-dir.")
    Folder(folder).require_free()


def _opened(settings: RunSettings, options: FinetuneSettings, given: _Given) -> tuple[Inputs, FinetuneSettings]:
    """The model with its frames, and the options with the class map if that is the mentor's."""
    if settings.class_map and is_segmentor(options.mentor):
        unmapped = dataclasses.replace(settings, class_map=None, data=settings.data | {"labels": None})
        if not maps_the_model(settings, Inputs(unmapped, given.module, given.pixels).predictor):
            options = dataclasses.replace(options, mentor_class_map=class_map_rows(settings))
            settings = dataclasses.replace(settings, class_map=None)
    inputs = Inputs(settings, given.module, given.pixels)
    if misfed := inputs.predictor.description.get("misfed"):
        raise UserError(f"Training would make the model worse wherever it is fed rightly. {misfed}")
    to_float32(inputs.predictor.network.model)
    return inputs, options


class _Run:
    """`predictor` is trained, and `source` stays the model as it came."""

    def __init__(
        self, inputs: Inputs, options: FinetuneSettings, folder: Path, processes: Processes, given: _Given
    ) -> None:
        self.settings, self.options, self.folder, self.processes = inputs.settings, options, folder, processes
        self.form = given.checkpoint or inputs.settings.checkpoint
        self.predictor, self.network = inputs.predictor, require_trainable(inputs.predictor)
        self.source = copy.deepcopy(self.predictor)
        preparation = Preparation(inputs, options, folder, processes, given.module is None)
        self.cache = cache = preparation.labelled()
        self.mentor, self.mentor_fingerprint = preparation.mentoring.mentor(cache), preparation.mentoring.fingerprint
        self.conditions, self.clean = _conditions(cache), unseen(cache.entries, clean=True)
        learnt = (entry.signature for entry in cache.entries if not entry.held_out)
        self.signatures = [*trained_on.recorded(self.predictor.trained_on, self.form), *learnt]

    def train(self) -> None:
        cache, processes = self.cache, self.processes
        if processes.first:
            drives = {name: cache.examples(entries) for name, entries in self.conditions.items()}
            self.held_out = HeldOut(self.source, drives, cache.examples(self.clean), cache.learns_day)
        batches = self._batches(Batches, cache.chosen(clean=False, held_out=False), processes)
        # With other statistics to start from, the day to keep is that of those.
        kept = copy.deepcopy(self.predictor) if cache.shifted else self.source
        replayed = None if cache.learns_day else require_trainable(kept)
        weights = dict(self.network.model.requires_grad_().named_parameters())
        self.trainer = Trainer(self.network, weights, batches, cache.plan["steps"], replayed, processes=processes)
        watch = None if cache.learns_day else lambda: choosing.watched_loss(self.trainer, self.held_out)
        self.trainer.train(self.folder / PROGRESS, watch)

    def finish(self) -> Finetuned:
        limit, path = self.options.max_clean_loss, self.folder / checkpoint.FILE_NAME
        tried, step = self._chosen(limit)
        options: dict[str, Option] = {}
        written: list[Path] = []
        if step:
            form, record = self.form and str(self.form), trained_on.record(self.signatures)
            written = checkpoint.write_like(self.network.model, form, self.settings.trust_checkpoint, path, record)
            options[choosing.CHECKPOINT] = choosing.as_it_is(self.network, self.held_out)
            if running_statistics(self.network):
                options[choosing.WITH_GOLD] = choosing.under_gold(self.network, self.held_out)
        if calibration := self._lesson():
            written.append(self.folder / lesson.FILE_NAME)
            options[choosing.LESSON] = choosing.under_gold(require_trainable(self.source), self.held_out, calibration)
        notes: dict[str, Any] = self._notes(tried, step) | {
            "written": [each.name for each in written],
            "options": {name: each._asdict() for name, each in options.items()},
            "deploy": choosing.to_deploy(options, limit) or (step and choosing.CHECKPOINT),
        }
        write_json(self.folder / NOTES, notes)
        if step is None:
            raise UserError(_why_none(tried, limit, self.folder, notes["deploy"]))
        return Finetuned(path, written[-1] if calibration else None, notes, self._compared())

    def _chosen(self, limit: float) -> tuple[list[Step], Step | None]:
        cache, learnt = self.cache, self.cache.chosen(clean=False, held_out=False)
        day = evenly(cache.chosen(clean=True, held_out=False), MERGED_FRAMES)
        lights = ([entry for entry in learnt if light_of(entry) == light] for light in range(3))
        drives = [entry for each in lights for entry in evenly(each, MERGED_FRAMES)]
        merge = Merge(self.network, self.trainer.weights, self.trainer.start)
        return choosing.choose(merge, cache.examples(day), cache.examples(drives), self.held_out, limit)

    def _batches(self, kind: Any, drives: Sequence[Entry], processes: Processes = ALONE) -> Any:
        cache, clean = self.cache, self.cache.chosen(clean=True, held_out=False)
        conditions = [(light_of(entry), entry.drive) for entry in drives for _ in range(entry.windows)]
        examples, share = map(cache.examples, (drives, clean)), (processes.rank, processes.size)
        return kind(self.network, *examples, conditions, cache.plan["seed"], not cache.learns_day, *share)

    def _lesson(self) -> Calibration | None:
        cache, path, network = self.cache, self.folder / lesson.FILE_NAME, require_trainable(self.source)
        weights = self.source.description["weights_sha256"]
        if not path.exists():
            drives = [each for each in cache.entries if not each.held_out and (cache.learns_day or not each.clean)]
            batches, steps = self._batches(OneCondition, drives), lesson_steps(cache.plan["steps"])
            try:
                with blamed_on("The model fails with corrected statistics"):
                    calibration = lesson.trained_lesson(network, batches, steps, self.folder / lesson.PROGRESS)
            except UserError as error:  # the checkpoint stands without it
                logger.warning("There is no lesson. %s", error)
                return None
            save_calibration(path, calibration, weights, {"trained_on": sorted(set(self.signatures))})
        (self.folder / lesson.PROGRESS).unlink(missing_ok=True)
        return load_calibration(path, network, weights)

    def _notes(self, tried: Sequence[Step], step: Step | None) -> dict[str, Any]:
        cache, trainer = self.cache, self.trainer
        drives, clean = cache.counts_to_learn()
        frames = {"drives": drives, "drives_aside": sum(map(len, self.conditions.values()))}
        frames |= {"clean": clean, "clean_aside": len(self.clean)}
        labelled = sum(bool(entry.label) for entry in self.clean)
        unlimited = choosing.best_of(tried, math.inf)
        return {
            "frames": frames,
            "labelled_by_people": sum(bool(entry.label) for entry in cache.entries),
            "steps": trainer.steps,
            "rate": trainer.rate,
            "bfloat16": trainer.amp,
            "processes": self.processes.size,
            "watched": [dict(zip(("step", "clean_loss", "replay"), each, strict=True)) for each in trainer.watched],
            "shifted": cache.shifted,
            "max_clean_loss": self.options.max_clean_loss,
            "clean_basis": "labels" if labelled == len(self.clean) else "mentor" if cache.learns_day else "model",
            "clean_aside_labelled": labelled,
            "tried": [each._asdict() for each in tried],
            "chosen": step and step._asdict(),
            "held_back": unlimited._asdict() if unlimited and step and unlimited.gain > step.gain else None,
        }

    def _compared(self) -> dict[str, Any]:
        new, cache = self.predictor, self.cache
        new.description = new.description | {"weights_sha256": weights_digest(new.network.model)}
        learnt = [(entry.name, entry.signature) for entry in cache.entries if not entry.held_out]
        listed = trained_on.TrainedOn(new.description["weights_sha256"], self.mentor_fingerprint, learnt)
        listed.write(self.folder / trained_on.FILE_NAME)
        return comparing.compare(
            Contender.of(self.source, "the source model"),
            Contender.of(new, checkpoint.FILE_NAME),
            {name: cache.samples(each) for name, each in (self.conditions | {"clean frames": self.clean}).items()},
            new.classes,
            new.palette or [],
            self.folder,
            mentor=lambda: self.mentor,
            trained_on=[mark for _, mark in learnt],
        )


def _conditions(cache: Cache) -> dict[str, list[Entry]]:
    """The held-out frames of the drives."""
    conditions, entries = defaultdict(list), unseen(cache.entries, clean=False)
    few = len({entry.drive for entry in entries}) <= MOST_CONDITIONS
    for entry in entries:
        light = "dark" if entry.brightness < DARK else "light"
        conditions[(entry.drive or "drive") if few else f"{light} drives"].append(entry)
    return dict(conditions)


def _why_none(tried: Sequence[Step], limit: float, folder: Path, deploy: str | None) -> str:
    if useful := [step for step in tried if step.useful]:
        least = min(useful, key=lambda step: step.clean_loss)
        cause = (
            f"the mildest useful one loses {least.clean_loss:.1f} ± {least.margin:.1f} mIoU on clean frames, and "
            f"--max-clean-loss is {limit:g}. Give more clean frames, or raise that and add --resume, which doesn't "
            "train again"
        )
    else:
        cause = "none gains on the held-out frames. Give it more frames, more --steps or a better --mentor"
    instead = f" Deploy the model as it is, under gold with --calibration {folder / lesson.FILE_NAME}." * bool(deploy)
    return (
        f"No step toward the trained weights is safe and useful, so {folder} has no new checkpoint: {cause}.{instead}"
    )
