"""How many frames and steps a run takes, and how long that will be. Only `--minutes` lets a timing change a count."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import torch

from gold_seg.errors import UserError
from gold_seg.finetuning.batches import KINDS, OneCondition, crop_size
from gold_seg.finetuning.processes import workers_for
from gold_seg.finetuning.trainer import CPU_CROPS
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.frames import network_inputs
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.streams.base import Sample, Stream

MOST_FRAMES, FEWEST_FRAMES = 2000, 32
#: A run takes this many steps times the root of its count of frames.
STEPS_A_ROOT, FEWEST_STEPS = 60, 20
#: So many frames count for each replayed one. In a longer run, replay knows its few by heart and the day drifts.
FRAMES_A_REPLAYED = 20
#: A lesson takes at most so many, and its calibration this share of its own.
LESSON_STEPS, CALIBRATION_SHARE = 800, 0.4
#: The part of --minutes that picking and labelling may take.
LABELLING_SHARE = 0.35
#: Passes of a model over each held-out frame, for watching, choosing, advising and comparing.
HELD_OUT_PASSES = 16
#: The seconds of one core to read and cut a crop, for each million pixels of the frame.
CUTTING = 0.015
#: The source model's pass on the replayed crops, and the optimiser, lengthen a step by this factor.
REPLAY_COST = 1.1


def steps_for(drives: int, clean: int, learns_day: bool) -> int:
    """From the counts of frames that are not held out."""
    frames = drives + clean if learns_day else min(drives, FRAMES_A_REPLAYED * clean)
    return 10 * round(STEPS_A_ROOT * frames**0.5 / 10)


def lesson_steps(steps: int) -> int:
    return min(steps, LESSON_STEPS)


@dataclass
class Pace:
    """The seconds to read a frame, for the model's and the mentor's pass on it, and for a step of training."""

    reading: float
    model: float
    mentor: float
    step: float
    processes: int

    @classmethod
    def measured(
        cls, predictor: Predictor, stream: Stream, mentor: Callable[[Sample], object], processes: int
    ) -> "Pace":
        network = predictor.network
        assert isinstance(network, SegmentationNetwork)
        started = time.perf_counter()
        samples = [sample for _, (_, sample) in zip(range(2), stream.skim(1), strict=False)]
        if not samples:
            raise UserError(f"No frame of {name_of(stream)} could be read.")
        inputs = network_inputs(predictor, samples[0])
        reading, pixels = (time.perf_counter() - started) / len(samples), network.to_pixels(inputs[0])
        (height, width), *_ = crop_size(network, pixels)
        crops = network.from_pixels(pixels[..., :height, :width]).repeat(CPU_CROPS, 1, 1, 1)
        with torch.no_grad():
            model = len(inputs) * _seconds(lambda: network(inputs[0]).logits.cpu())
            mentoring = _seconds(lambda: mentor(samples[0]))
        network.model.requires_grad_()

        def learn() -> None:
            (total := network(crops).logits.sum()).backward()
            total.item()  # which waits for a GPU

        step = REPLAY_COST * len(KINDS) / len(crops) * _seconds(learn)
        network.model.zero_grad()
        cutting, workers = len(KINDS) * CUTTING * pixels[0, 0].numel() / 1e6, workers_for(network.device)
        return cls(reading, model, mentoring, max(step, cutting / workers) if workers else step + cutting, processes)

    def labelling(self, mentored: int, others: int) -> float:
        return ((mentored + others) * (self.reading + 2 * self.model) + mentored * self.mentor) / self.processes

    def training(self, steps: int) -> float:
        return self.step * steps / self.processes

    def ending(self, steps: int, held_out: int) -> float:
        """The lesson with its calibration, and all judging."""
        lesson = lesson_steps(steps) * (1 + CALIBRATION_SHARE) * 1.3 * OneCondition.CROPS / len(KINDS)
        return lesson * self.step + held_out * (HELD_OUT_PASSES * self.model + self.mentor)

    def frames_within(self, minutes: float) -> int:
        a_frame = 2 * self.reading + self.model + self.labelling(1, 0)
        return min(max(int(60 * minutes * LABELLING_SHARE / a_frame), FEWEST_FRAMES), MOST_FRAMES)

    def steps_within(self, seconds: float, most: int, held_out: int) -> int:
        fitting = (
            steps for steps in range(most, 0, -10) if self.training(steps) + self.ending(steps, held_out) <= seconds
        )
        return max(next(fitting, 0), FEWEST_STEPS)


def _seconds(work: Callable[[], object]) -> float:
    work()  # to warm up
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def name_of(stream: Stream) -> str:
    given = stream.describe().get("input", "the drive")
    return given if isinstance(given, str) else ", ".join(given)
