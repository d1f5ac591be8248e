"""The passes over all drives, here or on workers. Each is saved as it ends, so that a stopped comparison goes on."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from gold_seg.comparison import examples
from gold_seg.comparison.boxes import Boxes
from gold_seg.comparison.contenders import Contender, digest
from gold_seg.comparison.evidence import BLOCKED, Plan, gather
from gold_seg.comparison.folder import load_arrays, save_arrays
from gold_seg.comparison.pool import kept_of_a_cell, lowest
from gold_seg.comparison.trained_on import Copies, signature
from gold_seg.errors import UserError
from gold_seg.mentor.head import Judge
from gold_seg.progress import progress_bar
from gold_seg.streams.base import Sample, Stream

#: Runs the drives of these names elsewhere, and yields each name with what `gather` gave, in any order.
Spread = Callable[[Plan, Sequence[str], Judge | None], Iterator[tuple[str, dict[str, Any]]]]
#: Past so many conditions, each keeps fewer pixels and pictures.
ROOMY = 8
KIND = "compared drive"


def require_frames(drives: Mapping[str, Stream], trained: Copies, boxes: Boxes | None) -> None:
    """It reads as far as the first frame that can be judged, and the first that has boxes."""
    if not any(True for _ in _samples(drives)):
        raise UserError("No frame of the input could be read.")
    if all(signature(each.image) in trained for each in _samples(drives)):
        raise UserError(
            f"No frames are left to judge: all {sum(each.length or 0 for each in drives.values())} were trained on, or "
            "are near copies of frames that were. Give other drives as --input."
        )
    if boxes and not any(boxes.entry_of(each, drives) for each in _samples(drives)):
        raise UserError(
            f"Nothing in --boxes {boxes.path}, such as {boxes.entries[0].name}, fits a frame. Boxes have their frame's "
            "name, or for a video or bag its number, from 0."
        )


def gather_all(
    plan: Plan,
    drives: Mapping[str, Stream],
    contenders: Sequence[Contender],
    mentor: Judge | None,
    folder: Path,
    setup: object = None,
    spread: Spread | None = None,
) -> dict[str, dict[str, Any]]:
    """Each condition's evidence. `folder` keeps the drives', and `setup` is what else decides them, as JSON."""
    shared = [setup, plan.sha256, plan.things, plan.people, plan.trained.sha256(), plan.boxes and plan.boxes.entries]
    key, files = digest([*shared, mentor is not None]), {}
    for number, (name, stretches) in enumerate(plan.stretches.items()):
        cut = [(dataclasses.astuple(each), plan.lengths[each.condition]) for each in stretches]
        files[name] = folder / f"{digest([key, number, cut, drives[name].fingerprint()])[:24]}.safetensors"
    due = [name for name, file in files.items() if not _is_whole(file)]
    if saved := len(files) - len(due):
        logging.getLogger(__name__).warning("%d of the %d drives were compared before the stop.", saved, len(files))

    done = 0
    with progress_bar("comparing", sum(drives[name].length or 0 for name in due)) as advance:

        def within(position: int, remark: str) -> None:
            advance(done + position, remark)

        here = ((name, gather(plan, name, drives[name], contenders, mentor, within)) for name in due)
        for name, found in spread(plan, due, mentor) if spread and due else here:
            save_arrays(files[name], KIND, found)
            advance(done := done + (drives[name].length or 0), name)

    boxed: Counter[str] = Counter()

    def parts() -> Iterator[tuple[str, dict[str, Any]]]:
        for file in files.values():
            found = load_arrays(file, KIND)
            boxed.update(found["boxed"])
            yield from found["conditions"].items()

    conditions = joined(parts(), len(plan.lengths))
    if plan.boxes and (twice := [name for name, count in boxed.items() if count > 1]):
        raise plan.boxes.ambiguous(f"{twice[0]} fits several frames")
    return conditions


def joined(parts: Iterable[tuple[str, dict[str, Any]]], count: int) -> dict[str, dict[str, Any]]:
    """The parts that share a name as one condition, of which there are `count`."""
    conditions: dict[str, dict[str, Any]] = {}
    share = min(1, ROOMY / count)
    for name, part in parts:
        own = conditions[name] = _sum(conditions[name], part) if name in conditions else dict(part)
        own["pixels"] = lowest(own["pixels"], max(4, int(share * kept_of_a_cell(len(own["cells"])))))
        own["shots"] = examples.worst_shots(own["shots"], max(1, int(share * examples.SHOWN)))
        own["missed"] = examples.first_missed(own["missed"], max(8, int(share * examples.MOST_MISSED)))
        own["offers"] = sorted(own["offers"], key=lambda each: -each["score"])[: max(1, int(share * examples.PARTS))]
    return conditions


def _sum(one: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    own = {key: value + other[key] for key, value in one.items() if key not in (*BLOCKED, "pixels", "picture")}
    for key in BLOCKED:
        own[key] = one[key] or other[key]
        if one[key] and other[key]:
            counts = np.concatenate([one[key]["counts"], other[key]["counts"]])
            own[key] = {"frames": one[key]["frames"] + other[key]["frames"], "counts": counts}
    pixels = np.concatenate([one["pixels"], other["pixels"]])
    return own | {"pixels": pixels, "picture": one["picture"] or other["picture"]}


def _is_whole(file: Path) -> bool:
    with suppress(UserError):
        return bool(load_arrays(file, KIND))
    return False


def _samples(drives: Mapping[str, Stream]) -> Iterator[Sample]:
    for drive in drives.values():
        with closing(drive.read()) as items:
            yield from (each for each in items if isinstance(each, Sample))
