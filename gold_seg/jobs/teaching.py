"""From a calibration with a mentor, and unlabelled frames, to a calibration with a lesson."""

import dataclasses
import logging
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gold_seg.calibration.files import calibration_digest, save_calibration
from gold_seg.calibration.fitting import clean_logits, corrected
from gold_seg.comparison.trained_on import signature
from gold_seg.config import RunSettings
from gold_seg.core.source import Calibration, Source
from gold_seg.core.state import snapshot
from gold_seg.core.statistics.correction import Correction
from gold_seg.errors import UserError, blamed_on
from gold_seg.finetuning.batches import OneWeather
from gold_seg.finetuning.examples import Example, coarse, decoded, network_inputs, packed, unpacked
from gold_seg.finetuning.labelling import correcting
from gold_seg.finetuning.lesson import LessonSettings, agreement_on, behind, labelled
from gold_seg.finetuning.trainer import Trainer, part_way, require_trainable
from gold_seg.mentor.head import Mentor
from gold_seg.methods.base import Method
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.predictors.base import Predictor
from gold_seg.progress import progress_bar
from gold_seg.runs.experiment import Experiment
from gold_seg.storage import load_tree
from gold_seg.streams.base import Stream
from gold_seg.streams.sampling import evenly, varied

logger = logging.getLogger(__name__)
#: Labelling a frame takes a second or two on a CPU, which leaves most of the time to training.
FRAMES_A_MINUTE, FEWEST_FRAMES, MOST_FRAMES = 12, 12, 256
#: One run of neighbouring frames in so many is kept aside.
ASIDE_EVERY = 8
#: Each lesson leaves so many frames in the file, for a later one to go over again.
KEPT_FRAMES = 32
#: How far the lesson goes from the old weights toward the trained ones: the first of these that does no harm.
#: Clean frames don't limit it as they do `finetune`'s steps, since a lesson acts only while the gate is open.
SHARES = (0.75, 0.4, 0.2)


def teach(
    settings: RunSettings, inputs: Sequence[str], options: LessonSettings, out: Path, with_frames: bool = True
) -> dict[str, Any]:
    """Returns the notes that the file holds. Run again after a kill, it goes on from `OUT.progress`."""
    experiment = Experiment(dataclasses.replace(settings, data=settings.data | {"parts": None}))
    streams = [experiment.open_input(each) for each in inputs]
    network, calibration = require_trainable(experiment.predictor), experiment.source.calibration
    mentor = Mentor(calibration, "`gold-seg teach`")
    assert calibration is not None
    if not calibration.clean_frames:
        logger.warning("%s holds no frames, so the new lesson may forget what it knew.", settings.calibration)
    correction = dataclasses.replace(calibration.correction, taught=True)
    identity = [calibration_digest(calibration), [each.fingerprint() for each in streams], dataclasses.asdict(options)]
    progress = out.with_name(f"{out.name}.progress")
    saved = load_tree(progress, "progress") if progress.exists() else {}
    if saved and saved["identity"] != identity:
        logger.warning("%s is from other inputs or settings, so the lesson starts anew.", progress)
        saved = {}

    started = time.monotonic()
    with blamed_on(f"The model fails on the frames of {', '.join(inputs)}"):
        clean = [_rehearsal(network, correction, frame) for frame in calibration.clean_frames]
        network.model.load_state_dict(calibration.lesson, strict=False)
        if not saved:
            most = round(min(max(FRAMES_A_MINUTE * options.minutes, 2 * FEWEST_FRAMES), MOST_FRAMES))
            picked = [_picked(experiment.predictor, stream, max(4, most // len(inputs))) for stream in streams]
            gate = {key: value for key, value in settings.method.items() if key.startswith("gate_")}
            with correcting(network, Source(calibration=Calibration(correction)), **gate) as gold:
                drives = _label(gold, mentor, [*picked, *calibration.taught_frames], options.mentor_weight)
            saved = _divided(inputs, picked, drives) | {"identity": identity}
            saved["before"] = agreement_on(network, correction, saved["aside"], mentor.head.known)
            saved["seconds_left"] = max(60 * options.minutes - (time.monotonic() - started), 20 * options.minutes)
        new, earlier = ([[Example(*each) for each in drive] for drive in saved[key]] for key in ("new", "earlier"))
        weights = behind(network, correction.layers[0], unpacked(network, new[0][0].frame))
        batches, forward = OneWeather(network, new + earlier, clean), partial(corrected, network, correction)
        trainer = Trainer(network, weights, batches, options.seed, forward)
        _train(trainer, options.steps, saved, progress)
        trained = snapshot(weights)
        for share in SHARES:
            part_way(weights, trainer.start, trained, share)
            if (after := agreement_on(network, correction, saved["aside"], mentor.head.known)) >= saved["before"]:
                break

    if not after >= saved["before"]:
        progress.unlink()
        raise UserError(
            f"The lesson took the agreement with the mentor from {saved['before']:.1f} to {after:.1f} on the "
            f"{len(saved['aside'])} frames that were kept aside, so {out} was not written. Give it more frames or time."
        )
    kept = [[example.frame for example in evenly(drive, max(2, KEPT_FRAMES // len(new)))] for drive in new]
    lesson = calibration.lesson | {name: each.detach() for name, each in weights.items()}
    frames = (calibration.clean_frames, calibration.taught_frames + kept) if with_frames else ([], [])
    learnt = (decoded(example.frame)[0].permute(1, 2, 0).numpy() for drive in new + earlier for example in drive)
    before = load_tree(Path(settings.calibration or ""), "calibration").get("trained_on", [])
    counts = {"frames": sum(map(len, new)), "aside": len(saved["aside"]), "steps": trainer.steps}
    notes = {**counts, "agreement": [saved["before"], after], "trained_on": sorted({*before, *map(signature, learnt)})}
    taught = Calibration(correction, mentor.head, frames[0], lesson, frames[1])
    save_calibration(out, taught, experiment.predictor.description["weights_sha256"], notes)
    progress.unlink()
    return notes


@torch.no_grad()
def _rehearsal(network: SegmentationNetwork, correction: Correction, frame: Tensor) -> Example:
    return Example(
        frame, coarse(clean_logits(network, correction, unpacked(network, frame))).log_softmax(1).half().cpu()
    )


def _picked(predictor: Predictor, stream: Stream, most: int) -> list[Tensor]:
    """Camera by camera, since the statistics follow one at a time."""
    network = require_trainable(predictor)
    found = [
        (sample.camera or "", packed(network, images))
        for _, sample in varied(stream, most)
        for images in network_inputs(predictor, sample)
    ]
    return evenly([frame for _, frame in sorted(found, key=lambda each: each[0])], most)


def _label(gold: Method, mentor: Mentor, drives: list[list[Tensor]], weight: float) -> list[list[Example]]:
    found: list[list[Example]] = [[] for _ in drives]
    with progress_bar("labelling", sum(map(len, drives))) as advance:
        for index, frames in enumerate(drives):
            gold.reset()
            for count, frame in enumerate(frames, sum(map(len, drives[:index])) + 1):
                found[index] += [example] if (example := labelled(gold, mentor, frame, weight)) else []
                advance(count, "")
    return found


def _divided(inputs: Sequence[str], picked: list[list[Tensor]], drives: list[list[Example]]) -> dict[str, Any]:
    """The `new` drives less the frames kept `aside`, and the `earlier` lessons' drives."""
    new, usable = drives[: len(inputs)], sum(map(len, picked))
    count, names = sum(map(len, new)), ", ".join(inputs)
    if usable < FEWEST_FRAMES:
        raise UserError(f"A lesson needs {FEWEST_FRAMES} usable frames or more, and there are {usable} in {names}.")
    if count < FEWEST_FRAMES:
        raise UserError(
            f"The frames of {names} look clean: only {count} of {usable} are far enough from the calibration's to open "
            f"the gate, and a lesson needs {FEWEST_FRAMES}. It would never act on the others."
        )
    for name, drive in zip(inputs, new, strict=True):
        if not drive:
            logger.warning("No frame of %s opens the gate, so it is left out as clean.", name)
    # In runs, because a frame whose neighbours were learnt is no fair test.
    run, places = min(4, max(1, count // 24)), iter(range(count))
    marked = [[(next(places) // run % ASIDE_EVERY == 3, each) for each in drive] for drive in new]
    learning = [[each for aside, each in drive if not aside] for drive in marked]
    return {
        "new": [drive for drive in learning if drive],
        "aside": [each for drive in marked for aside, each in drive if aside],
        "earlier": [drive for drive in drives[len(inputs) :] if drive],
    }


def _train(trainer: Trainer, steps: int, saved: dict[str, Any], progress: Path) -> None:
    if "trainer" in saved:
        trainer.load_state_dict(saved["trainer"])
    else:
        trainer.plan(saved["seconds_left"] - saved.get("seconds", 0), steps, fixed=True)
    # Format 1 holds another optimiser's state, so only the weights and the count of steps carry over.
    if student := saved.pop("student", None):
        trainer.load_state_dict(trainer.state_dict() | {key: student[key] for key in ("weights", "steps")})
    if trainer.steps:
        logger.warning("The lesson goes on from step %d, which %s holds.", trainer.steps, progress)
    trainer.train(progress, saved)
