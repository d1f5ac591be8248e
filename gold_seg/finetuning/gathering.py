"""From the clean frames and a pile of drives to a cache of labelled frames, within the time that there is."""

import logging
import shutil
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median

import torch
from torch import Tensor

from gold_seg.errors import UserError
from gold_seg.finetuning.cache import Cache, Entry
from gold_seg.finetuning.examples import decoded, unpacked
from gold_seg.finetuning.labelling import correcting, example_of, with_truth
from gold_seg.finetuning.picking import DARK, Novelty, candidates, entries_of, set_aside, unseen
from gold_seg.finetuning.precision import faster_in_bfloat16
from gold_seg.finetuning.recipe import FinetuneSettings
from gold_seg.mentor.backbone import Backbone
from gold_seg.mentor.head import MENTOR_FRAMES, Mentor, fit_head
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.frames import network_inputs
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.progress import progress_bar
from gold_seg.streams.base import Stream
from gold_seg.streams.sampling import evenly, of_many_views

logger = logging.getLogger(__name__)
FEWEST_FRAMES = 8
#: The parts of the time for passing clean frames through the model, fitting the mentor, and labelling the drives.
CLEAN_SHARE, MENTOR_SHARE, LABELLING_SHARE = 0.04, 0.07, 0.3
#: However short the time, so many frames are picked. And however long, at most so many.
LEAST_PICKED, MOST_PICKED = 32, 5000
GLANCES_A_MINUTE, LEAST_GLANCES = 500, 4000


@dataclass
class Gatherer:
    predictor: Predictor
    network: SegmentationNetwork
    backbone: Backbone
    options: FinetuneSettings

    def time_passes(self, stream: Stream) -> None:
        """The seconds that the model and the backbone take for a frame decide how many frames there is time for."""
        sample = next((sample for _, sample in stream.skim(1)), None)
        if sample is None:
            raise UserError(f"No frame of {_name(stream)} could be read.")
        inputs = network_inputs(self.predictor, sample)
        pixels = self.network.to_pixels(inputs[0])
        self.backbone.amp = faster_in_bfloat16(self.network.device, lambda: self.backbone(pixels))
        with torch.no_grad():
            self.network(inputs[0]).logits.cpu()  # to warm up
            times = [time.monotonic()]
            for work in (lambda: self.network(inputs[0]).logits, lambda: self.backbone(pixels)):
                work().cpu()
                times.append(time.monotonic())
        self.model_seconds, self.mentor_seconds = (len(inputs) * (times[at + 1] - times[at]) for at in (0, 1))
        self.frame_bytes = len(inputs) * (pixels.numel() // 2 + 2 * len(self.predictor.classes) * 128 * 256)

    def pick(self, cache: Cache, clean: Stream | None, pile: Stream) -> None:
        """Add to the cache's entries, or refuse frames that can't teach. No frame is labelled yet."""
        novelty, first = Novelty(self.network), not cache.entries
        glances = max(LEAST_GLANCES, round(GLANCES_A_MINUTE * self.options.minutes))
        for example in evenly(cache.examples(cache.chosen(clean=True, aside=False)), 32):
            novelty.learn(unpacked(self.network, example.frame))
        if clean:
            frames = candidates(clean, self._count(CLEAN_SHARE, self.model_seconds), glances, _known(cache, clean))
            frames = of_many_views(frames, _name(clean), refuse=True)
            added = _add(cache, entries_of(self.predictor, frames, True, novelty.learn))
            if first:
                self._check_clean(added, _name(clean))
        verdicts: list[bool] = []

        def is_new(images: Tensor) -> bool:
            verdicts.append(novelty.is_new(images))
            return verdicts[-1]

        most = self._count(LABELLING_SHARE, self.mentor_seconds + 2 * self.model_seconds)
        frames = candidates(pile, most, glances, _known(cache, pile))
        added = _add(cache, entries_of(self.predictor, frames, False, is_new))
        if first or (verdicts and not added and not any(verdicts)):
            _check_pile(added, len(verdicts), _name(pile))
        if usual := verdicts.count(False):
            logger.warning("%d of the %d picked frames are like the clean ones to the model.", usual, len(verdicts))
        cache.drives += [
            drive.fingerprint() for stream in (clean, pile) if stream for drive in stream.drives().values()
        ]

    def require_space(self, cache: Cache) -> None:
        """For the frames, the checkpoint, and two copies of the training's state, which has the weights four times."""
        weights = sum(each.nbytes for each in self.network.model.state_dict().values())
        needed = 9 * weights + self.frame_bytes * sum(not cache.holds(entry) for entry in cache.entries)
        if needed > (free := shutil.disk_usage(cache.folder.parent).free):
            raise UserError(
                f"The disk of {cache.folder.parent} has {free / 1e6:.0f} MB free, and this run needs about "
                f"{needed / 1e6:.0f} MB. Make room, or choose another --work-dir."
            )

    def label_clean(self, cache: Cache, stream: Stream) -> None:
        entries = {entry.position: entry for entry in cache.entries if entry.clean and not cache.holds(entry)}
        with torch.no_grad(), progress_bar("reading clean frames", len(entries), least=20) as advance:
            for done, (position, sample) in enumerate(stream.pick(sorted(entries)), 1):
                inputs = network_inputs(self.predictor, sample)
                examples = [example_of(self.network, each, self.network(each).logits) for each in inputs]
                cache.put(entries[position], with_truth(self.predictor, sample, examples), sample)
                advance(done, "")

    def mentor(self, cache: Cache, seed: int) -> Mentor:
        """The one in the cache, or a new one from its clean frames."""
        device = self.network.device
        if (head := cache.mentor_head(device)) is None:
            most = min(MENTOR_FRAMES, self._count(MENTOR_SHARE, 2 * self.mentor_seconds, FEWEST_FRAMES))
            shown = evenly(cache.examples(cache.chosen(clean=True, aside=False)), most)
            frames = ((decoded(each.frame).to(device) / 255, each.target.to(device).float().exp()) for each in shown)
            cache.put_mentor_head(head := fit_head(frames, len(shown), self.backbone, seed))
        return Mentor(head, "", self.backbone)

    def label_pile(self, cache: Cache, stream: Stream, mentor: Mentor) -> None:
        entries = {entry.position: entry for entry in cache.entries if not entry.clean and not cache.holds(entry)}
        source = None
        with torch.no_grad(), correcting(self.network) as gold, progress_bar("labelling", len(entries)) as advance:
            for done, (position, sample) in enumerate(stream.pick(sorted(entries)), 1):
                if source != (source := (sample.drive, sample.camera)):
                    gold.reset()
                examples = [
                    example_of(self.network, each, gold.step(each), mentor, self.options.mentor_weight)
                    for each in network_inputs(self.predictor, sample)
                ]
                cache.put(entries[position], with_truth(self.predictor, sample, examples), sample)
                advance(done, f"{(len(entries) - done) * (self.mentor_seconds + self.model_seconds) / 60:.1f} min left")

    def _count(self, share: float, seconds: float, least: int = LEAST_PICKED) -> int:
        return min(MOST_PICKED, max(least, int(60 * self.options.minutes * share / max(seconds, 1e-6))))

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


def _add(cache: Cache, found: Iterable[Entry]) -> list[Entry]:
    """A frame that the cache holds already is taken again only if it has been given a label since."""
    held, added = {entry.signature: entry for entry in cache.entries}, []
    for entry in found:
        if (old := held.get(entry.signature)) is None:
            added.append(entry)
        elif entry.labelled and not old.labelled and entry.clean == old.clean:
            old.labelled, old.position, old.file = True, entry.position, f"labelled-{old.file}"
    set_aside(added)
    for entry in added:
        entry.file = f"{len(cache.entries):06}.safetensors"
        cache.entries.append(entry)
    return added


def _known(cache: Cache, stream: Stream) -> list[str]:
    return [name for name, drive in stream.drives().items() if drive.fingerprint() in cache.drives]


def _name(stream: Stream) -> str:
    given = stream.describe().get("input", "the drive")
    return given if isinstance(given, str) else ", ".join(given)
