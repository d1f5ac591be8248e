"""The mentor that the settings name: a DINOv2 whose head is fitted to the model, or a segmentor as it is."""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch

from gold_seg.comparison.contenders import digest
from gold_seg.errors import UserError, blamed_on
from gold_seg.finetuning import precision
from gold_seg.finetuning.cache import Cache
from gold_seg.finetuning.examples import decoded
from gold_seg.finetuning.labelling import example_of, with_truth
from gold_seg.finetuning.recipe import FinetuneSettings
from gold_seg.mentor.backbone import DEFAULT, Backbone
from gold_seg.mentor.head import MENTOR_FRAMES, MENTOR_WEIGHT, Mentor, fit_head
from gold_seg.mentor.segmentor import SegmentorMentor
from gold_seg.models import hugging_face
from gold_seg.models.files.model_files import names_function
from gold_seg.models.predictors.base import Predictor
from gold_seg.models.predictors.frames import network_inputs
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.models.segmentation.base import SegmentationNetwork
from gold_seg.models.segmentation.class_map import class_map_from, read_table
from gold_seg.runs.config import RunSettings, resolve
from gold_seg.runs.inputs import Inputs
from gold_seg.streams.base import Sample, Stream
from gold_seg.streams.sampling import evenly


def is_segmentor(name: str | None) -> bool:
    return name is not None and (
        name.startswith(hugging_face.PREFIX) or names_function(name) or Path(name).suffix in (".py", ".json", ".yaml")
    )


def class_map_rows(settings: RunSettings) -> list[dict[str, object]] | None:
    table = settings.class_map
    return read_table(Path(table).expanduser()) if isinstance(table, str) else table


def maps_the_model(settings: RunSettings, model: Predictor) -> bool:
    """Whether the class map names classes of the `model`. If not, it is from a mentor's classes to the model's."""
    with suppress(UserError):
        return bool(class_map_from(class_map_rows(settings) or [], model.model_classes, ""))
    return False


class Mentoring:
    """`backbone` is the DINOv2 of an earlier run."""

    def __init__(self, inputs: Inputs, options: FinetuneSettings, backbone: str | None) -> None:
        self.predictor, self.name = inputs.predictor, options.mentor or backbone or DEFAULT
        assert isinstance(self.predictor.network, SegmentationNetwork)
        self.network = self.predictor.network
        self.model: Backbone | SegmentorMentor
        if is_segmentor(self.name):
            self.model = SegmentorMentor(self._segmentor(inputs, options), self.predictor, self.name)
            about = self.model.predictor.description
            pipeline = getattr(getattr(self.model.predictor.network.model, "cfg", None), "test_pipeline", None)
            self.fingerprint = digest(
                [about["weights_sha256"], about["preprocessing"], pipeline, self.model.members.tolist()]
            )
        elif options.mentor_checkpoint or options.mentor_height:
            raise UserError(
                f"--mentor-checkpoint and --mentor-height are for a segmentor, and {self.name} is taken for a DINOv2. "
                "Name the --mentor as an mmseg config, FILE.py:FUNCTION or hf:NAME."
            )
        else:
            self.model = Backbone(self.name, self.network.device)
            self.model.amp, self.fingerprint = precision.is_native(self.network.device), self.model.fingerprint
        usual = MENTOR_WEIGHT if isinstance(self.model, Backbone) else 1.0
        self.weight = usual if options.mentor_weight is None else float(options.mentor_weight)

    def _segmentor(self, inputs: Inputs, options: FinetuneSettings) -> Predictor:
        given = {"model": self.name, "checkpoint": options.mentor_checkpoint, "height": options.mentor_height}
        settings = dataclasses.replace(
            resolve({}, given | {"class_map": options.mentor_class_map}),
            device=str(self.network.device),
            trust_checkpoint=inputs.settings.trust_checkpoint,
        )
        if isinstance(settings.model, dict) and settings.checkpoint is None:
            raise UserError(f"The mentor {self.name} has no weights. Pass --mentor-checkpoint.")
        return load_predictor(settings, inputs.first_frame)

    def run_on(self, sample: Sample) -> None:
        """For a timing, which also shows early whether it takes these frames."""
        with blamed_on(f"The mentor {self.name} fails on the frame {sample.name}"):
            if isinstance(self.model, SegmentorMentor):
                self.model(sample)
            else:
                for images in network_inputs(self.predictor, sample):
                    self.model(self.network.to_pixels(images)).cpu()

    def fit(self, cache: Cache, clean: Stream | None, positions: Sequence[int]) -> None:
        """A DINOv2 gets its head from the `clean` frames at these positions, unless the cache has one."""
        if isinstance(self.model, SegmentorMentor) or cache.mentor_head(self.network.device):
            return
        if clean is None:
            raise UserError(f"The cache {cache.folder} has no mentor yet. Pass --clean.")
        examples = []
        for _, sample in clean.pick(evenly(sorted(positions), MENTOR_FRAMES)):
            with torch.no_grad():
                inputs = network_inputs(self.predictor, sample)
                own = [example_of(self.network, each, self.network(each).logits) for each in inputs]
            examples += with_truth(self.predictor, sample, own)
        shown, device = evenly(examples, MENTOR_FRAMES), self.network.device
        frames = ((decoded(each.frame).to(device) / 255, each.target.to(device).float().exp()) for each in shown)
        # One seed for all runs, so that a run with another can use the same pseudo-labels.
        cache.put_mentor_head(fit_head(frames, len(shown), self.model, seed=0))

    def mentor(self, cache: Cache) -> Mentor | SegmentorMentor:
        if isinstance(self.model, SegmentorMentor):
            return self.model
        return Mentor(cache.mentor_head(self.network.device), "", self.model, self.predictor.class_map)
