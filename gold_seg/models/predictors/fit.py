"""A look at a few frames before the work starts: whether the labels and the frames' size suit the model."""

import logging
import math
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np
import torch

from gold_seg.errors import UserError, out_of_memory
from gold_seg.models.predictors.segmentation import SegmentationPredictor
from gold_seg.models.segmentation.base import probing
from gold_seg.streams import base as streams
from gold_seg.streams.base import IGNORE, Sample, Stream
from gold_seg.streams.sampling import evenly, is_usable

logger = logging.getLogger(__name__)
FRAMES = 4
#: They are taken from so many at the start, since a video has to be decoded up to the last of them.
AMONG_THE_FIRST = 300
#: A labelled class is found if one of the model's has this IoU with it, and missed if its own has less than that.
FOUND, MISSED = 0.3, 0.05
#: Of the labelled pixels: the least for a class to count, and for all that are found under other ids.
LEAST_SHARE, LEAST_MOVED = 0.005, 0.15
HEIGHTS = (32, 48, 64, 96, 128, 192, 256, 384, 512, 704, 1024)
#: Another height is clearly better if it gains so much information, and keeps the confidence.
CLEARLY, MOST_LOST_CONFIDENCE = 0.04, 0.015


def few_frames(stream: Stream, positions: Sequence[int]) -> list[Sample]:
    """Faults of single frames are left for the work itself to report."""
    found: list[Sample] = []
    level = streams.logger.level
    streams.logger.setLevel(logging.ERROR)
    try:
        with suppress(UserError), closing(stream.pick(evenly(positions[:AMONG_THE_FIRST], FRAMES))) as picked:
            found.extend(sample for _, sample in picked)
    finally:
        streams.logger.setLevel(level)
    return found


def check_labels(predictor: SegmentationPredictor, samples: Sequence[Sample], source: str) -> None:
    """Labels in another numbering have the model's regions under other ids. Bad weather moves no region whole."""
    count = len(predictor.classes)
    confusion = np.zeros((count, count))
    for sample in samples:
        if sample.label is not None and (ids := _predicted(predictor, sample)) is not None:
            label = np.asarray(sample.label).astype(np.intp)
            scored = label < min(count, IGNORE)
            confusion += np.bincount(label[scored] * count + ids[scored], minlength=count**2).reshape(count, count)
    labelled = confusion.sum(1)
    iou = confusion / (labelled[:, None] + confusion.sum(0) - confusion).clip(min=1)
    best = iou.argmax(1)
    found = (iou.max(1) >= FOUND) & (labelled >= LEAST_SHARE * labelled.sum())
    moved, kept = found & (iou.diagonal() < MISSED), iou.diagonal() >= FOUND
    if (regions := len(set(best[moved]))) < 2 or labelled[moved].sum() < LEAST_MOVED * labelled.sum():
        return
    names, ids = predictor.classes, predictor.label_ids(np.arange(count))
    largest = sorted(np.flatnonzero(moved), key=lambda each: -labelled[each])[:3]
    seen = "; ".join(f"where they have {ids[at]} ('{names[at]}'), the model sees '{names[best[at]]}'" for at in largest)
    if predictor.class_map:
        logger.warning("The labels of %s don't seem to have the classes of the class map: %s.", source, seen)
        return
    advice = "Say which of the model's classes make up each of yours with --class-map, a CSV of id,name,model."
    if (best[moved] == np.flatnonzero(moved) - 1).all():
        advice += " If they only start at 1, set --cfg-options data.reduce_zero_label=True."
    message = f"The labels of {source} don't fit the model's classes: {seen}. {advice}"
    if regions > 2 and labelled[moved].sum() > labelled[kept].sum():
        raise UserError(message)
    logger.warning(message)


def _predicted(predictor: SegmentationPredictor, sample: Sample) -> np.ndarray | None:
    try:
        with probing(predictor.model):
            return predictor.predict(predictor.frames_of([sample]))[0][0].cpu().numpy()
    except Exception as error:  # the work itself will name the frame and the cause
        if out_of_memory(error):
            raise
        return None


def better_height(predictor: SegmentationPredictor, samples: Sequence[Sample]) -> str | None:
    """What to tell the user, if the model tells these frames' classes apart clearly better at another height."""
    samples = [each for each in samples if each.image.shape == samples[0].image.shape and is_usable(each.image)]
    if not samples or (own := _trial(predictor, samples, None)) is None:
        return None
    height = samples[0].image.shape[0]
    chosen, best = height, own
    for ladder in ([x for x in HEIGHTS if 1.2 < x / height <= 3], [x for x in HEIGHTS[::-1] if x < height / 1.2]):
        for other in ladder if best.information < own.information + CLEARLY else ():
            found = _trial(predictor, samples, other)
            if found is None or not found.information > best.information + CLEARLY / 8:
                break
            chosen, best = other, found
    if best.information < own.information + CLEARLY or best.confidence < own.confidence - MOST_LOST_CONFIDENCE:
        return None
    return (
        f"The model states no size for its frames, and these are {height} high. On {len(samples)} of them it tells "
        f"the classes apart clearly better at {chosen}. Try --height {chosen}, or keep their size with "
        f"--height {height}."
    )


class _Trial(NamedTuple):
    """Means over frames. Confidence also rises where the model collapses to one class, and information doesn't."""

    confidence: float
    #: Between a pixel's place and its class, in nats: the entropy of the mean prediction, less the mean entropy.
    information: float


def _trial(predictor: SegmentationPredictor, samples: Sequence[Sample], height: int | None) -> _Trial | None:
    """None if the model fails at this height, or doesn't fit in memory."""
    found, entropy = [], torch.special.entr
    with suppress(Exception), probing(predictor.model), predictor.at_height(height, math.gcd(height or 1, 32)):
        for sample in samples:
            shares = predictor.network(predictor.prepare(predictor.frames_of([sample]))).logits.softmax(1)
            information = entropy(shares.mean((0, 2, 3))).sum() - entropy(shares).sum(1).mean()
            found.append((shares.amax(1).mean().item(), information.item()))
        return _Trial(*np.nan_to_num(found).mean(0))
    return None
