"""From the clean frames and a pile of drives to the entries of a cache, and the start of training."""

import logging
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np
import torch
from torch import Tensor

from gold_seg.calibration.clean_frames import CleanFrames
from gold_seg.core.state import snapshot
from gold_seg.errors import UserError
from gold_seg.finetuning.cache import Cache, Entry
from gold_seg.finetuning.examples import packed, unpacked
from gold_seg.finetuning.labelling import correcting, running_statistics
from gold_seg.finetuning.mentoring import Mentoring
from gold_seg.finetuning.picking import DARK, Novelty, candidates, entries_of, hold_out, unseen
from gold_seg.finetuning.planning import FEWEST_FRAMES as FEWEST_PICKED
from gold_seg.finetuning.planning import name_of
from gold_seg.finetuning.recipe import FinetuneSettings
from gold_seg.mentor.segmentor import SegmentorMentor
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.frames import network_inputs
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.models.segmentation.feeding import training_images
from gold_seg.streams.base import Picked, Stream
from gold_seg.streams.sampling import evenly, of_many_views

logger = logging.getLogger(__name__)
FEWEST_FRAMES = 8
#: Of the clean frames, this share of the drives' count is picked, and so many are measured.
CLEAN_SHARE, MEASURED = 0.25, 32
#: A segmentor that agrees with the model on less of the clean frames is not trusted with the day.
LEAST_AGREEMENT = 0.4


@dataclass
class Gatherer:
    predictor: Predictor
    network: SegmentationNetwork
    mentoring: Mentoring
    options: FinetuneSettings

    def pick(self, cache: Cache, clean: Stream | None, pile: Stream, most: int) -> dict[str, Tensor]:
        """Add to the cache's entries, or refuse frames that can't teach. No frame is labelled yet.

        Returns the statistics to start from, if the clean frames turn out to be shifted.
        """
        first, statistics, cache.added = not cache.entries, {}, [[], []]
        day = [each.frame for each in evenly(cache.examples(cache.chosen(clean=True, held_out=False)), MEASURED)]
        if clean:
            frames = self._candidates(cache, clean, max(FEWEST_PICKED, int(CLEAN_SHARE * most)))
            frames = of_many_views(frames, name_of(clean), refuse=True)
            cache.added[0] = _add(cache, entries_of(self.predictor, frames))
        if clean and first:
            self._check_clean(cache.entries, name_of(clean))
            positions = evenly([each.position for each in cache.chosen(clean=True, held_out=False)], MEASURED)
            inputs = (network_inputs(self.predictor, sample) for _, sample in clean.pick(positions))
            day = [packed(self.network, each[at % len(each)]) for at, each in enumerate(inputs)]
            statistics = self._statistics_if_shifted(day)
            cache.shifted = bool(statistics)
            cache.learns_day = cache.shifted and self._may_teach_the_day(clean, positions, statistics)
        novelty, usual = Novelty(self.network), []
        for frame in () if cache.learns_day else day:
            novelty.learn(unpacked(self.network, frame))

        def is_clean(images: Tensor) -> bool:
            usual.append(not cache.learns_day and not novelty.is_new(images))
            return usual[-1]

        cache.added[1] = _add(cache, entries_of(self.predictor, self._candidates(cache, pile, most), is_clean))
        if first:
            _check_pile([entry for entry in cache.entries if not entry.clean], len(usual), name_of(pile))
        if any(usual):
            logger.warning("%d frames of the drives are like the clean ones, and help to keep the day.", sum(usual))
        streams = (stream for stream in (clean, pile) if stream)
        cache.drives += [drive.fingerprint() for stream in streams for drive in stream.drives().values()]
        return statistics

    def _candidates(self, cache: Cache, stream: Stream, most: int) -> Picked:
        known = [name for name, drive in stream.drives().items() if drive.fingerprint() in cache.drives]
        return candidates(stream, most, known, again=[entry.position for entry in cache.entries if entry.label])

    @torch.no_grad()
    def _statistics_if_shifted(self, day: Sequence[Tensor]) -> dict[str, Tensor]:
        """BatchNorm's mean statistics under `gold` on these frames, or none if the model is at home there."""
        names = running_statistics(self.network)
        if not names or not CleanFrames(self.network, [unpacked(self.network, each).cpu() for each in day]).shifted:
            return {}
        sums: dict[str, Tensor] = {}
        with correcting(self.network) as gold:
            gold.step(unpacked(self.network, day[-1]))
            for frame in day:
                gold.step(unpacked(self.network, frame))
                weights = gold.frozen_weights()
                sums = {name: sums.get(name, 0) + weights[name] for name in names}
        return plausible(self.network, {name: total / len(day) for name, total in sums.items()})

    def _may_teach_the_day(self, clean: Stream, positions: Sequence[int], statistics: dict[str, Tensor]) -> bool:
        """It leaves the `statistics` in the model. A DINOv2's head is fitted to that model, so those two agree."""
        self.network.model.load_state_dict(statistics, strict=False)
        if not isinstance(mentor := self.mentoring.model, SegmentorMentor):
            return True
        shares = []
        for _, sample in clean.pick(evenly(positions, 4)):
            own = self.predictor(self.predictor.frames_of([sample])).ids[0]
            shares.append(np.mean((mentor.map_of(sample.image) == own) | ~mentor.known[own]))
        if (agreement := np.mean(shares)) < LEAST_AGREEMENT:
            logger.warning(
                "The mentor agrees with the model on only %.0f %% of the clean frames' pixels, so the model keeps its "
                "own answers there. Check --mentor-checkpoint.",
                100 * agreement,
            )
        return bool(agreement >= LEAST_AGREEMENT)

    def require_space(self, cache: Cache, pile: Stream) -> None:
        """For the frames, the results, and three states of a trainer, each four times the weights."""
        weights = sum(each.nbytes for each in self.network.model.state_dict().values())
        inputs = network_inputs(self.predictor, next(pile.skim(1))[1])
        a_frame = len(inputs) * (inputs[0].numel() // 2 + 2 * len(self.predictor.model_classes) * 128 * 256)
        needed = 14 * weights + a_frame * sum(not cache.holds(entry) for entry in cache.entries)
        if needed > (free := shutil.disk_usage(cache.folder.parent).free):
            raise UserError(
                f"The disk of {cache.folder.parent} has {free / 1e6:.0f} MB free, and this run needs about "
                f"{needed / 1e6:.0f} MB. Make room, or choose another --work-dir."
            )

    def _check_clean(self, entries: Sequence[Entry], name: str) -> None:
        if len(entries) < FEWEST_FRAMES or not unseen(entries, clean=True):
            cause = "they all show one view" if len(entries) >= FEWEST_FRAMES else f"there are {len(entries)}"
            raise UserError(
                f"--clean needs {FEWEST_FRAMES} usable frames or more of different views, and in {name} {cause}. "
                "Frames of a car that stands count as one."
            )
        if median(entry.brightness for entry in entries) < DARK and not self.options.dark_clean:
            raise UserError(
                f"The clean frames of {name} are dark, and the mentor would learn the model's mistakes on them. Give "
                "daylight frames as --clean. If the model was trained on frames like these, pass --dark-clean."
            )


@torch.no_grad()
def plausible(network: SegmentationNetwork, statistics: dict[str, Tensor]) -> dict[str, Tensor]:
    """The `statistics`, or else scales and shifts with the same effect beside the model's own statistics.

    Where BatchNorm's eps outweighs its variances, corrected ones may be negative, or make the model seem misfed.
    """
    own = snapshot(network.model)
    network.model.load_state_dict(statistics, strict=False)
    images = training_images(network)
    network.model.load_state_dict(own)
    negative = any((each < 0).any() for name, each in statistics.items() if name.endswith("var"))
    if not negative and not (images and images.mismatch(network.pixels)):
        return statistics
    found = dict(statistics)
    for name, layer in network.model.named_modules(remove_duplicate=False):
        if f"{name}.running_var" in found and getattr(layer, "weight", None) is not None:
            gain = layer.weight * (found.pop(f"{name}.running_var") + layer.eps).rsqrt()
            found[f"{name}.weight"] = gain * (layer.running_var + layer.eps).sqrt()
            found[f"{name}.bias"] = layer.bias + gain * (layer.running_mean - found.pop(f"{name}.running_mean"))
    return found


def _check_pile(entries: Sequence[Entry], picked: int, name: str) -> None:
    if picked < FEWEST_FRAMES:
        raise UserError(
            f"Fine-tuning needs {FEWEST_FRAMES} usable frames or more, and there are {picked} in {name}. Frames that "
            "show the same view count as one."
        )
    if len(entries) < FEWEST_FRAMES:
        raise UserError(
            f"There is nothing new to learn in {name}: to the model, {picked - len(entries)} of its {picked} most "
            f"varied frames are like the clean ones, and fine-tuning needs {FEWEST_FRAMES} that are not."
        )
    if not unseen(entries, clean=False):
        raise UserError(f"The frames of {name} all show one view, so none is left to judge the result on.")


def _add(cache: Cache, found: Iterable[Entry]) -> list[int]:
    """The places of those that need labelling. A frame that the cache holds does only if its label has changed."""
    held, added, changed = {entry.signature: at for at, entry in enumerate(cache.entries)}, [], []
    for entry in found:
        if (at := held.get(entry.signature)) is None:
            added.append(entry)
        elif (old := cache.entries[at]).label != entry.label and old.of_drives == entry.of_drives:
            old.label, old.position, old.file = entry.label, entry.position, f"{at:06}-{entry.label}.safetensors"
            changed.append(at)
    for clean in (True, False):
        hold_out([entry for entry in added if entry.clean == clean])
    for entry in added:
        changed.append(len(cache.entries))
        entry.file = f"{len(cache.entries):06}.safetensors"
        cache.entries.append(entry)
    return changed
