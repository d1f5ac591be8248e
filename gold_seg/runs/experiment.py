"""A method on a run's inputs, with what it knows of the source domain."""

import copy
import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from gold_seg.calibration.files import BUILT_IN, calibration_digest, load_calibration
from gold_seg.calibration.prototypes import clean_prototypes, load_prototypes
from gold_seg.gated.rig import cameras_of
from gold_seg.gold.prototypes import LabelledBatch
from gold_seg.methods.cameras import Cameras
from gold_seg.methods.registry import build_method, find_method, method_settings
from gold_seg.methods.source_data import Source, SourceImages
from gold_seg.models.predictors.base import Predictor
from gold_seg.runs.clean import clean_calibration, open_clean
from gold_seg.runs.config import RunSettings
from gold_seg.runs.inputs import Inputs
from gold_seg.storage import load_tree, tensor_digest


class Experiment:
    """Checks all that it can, quickest first, and leaves the method's set-up, which may be long, to `start`."""

    def __init__(self, settings: RunSettings) -> None:
        values = dict(settings.method)
        self.method_kind = find_method(values.pop("name"), settings.task)
        self.method_settings = method_settings(self.method_kind, settings.task, values)
        if settings.prototypes:
            load_tree(Path(settings.prototypes), "prototypes")
        if settings.calibration:
            read_calibration(settings.calibration)
        self.inputs = Inputs(settings)
        self.settings, self.predictor, self.stream = self.inputs.settings, self.inputs.predictor, self.inputs.stream
        network, weights = self.predictor.network, self.predictor.description["weights_sha256"]
        self.source, self.source_set = Source(), self.inputs.source_images()
        if settings.prototypes:
            self.source.prototypes = load_prototypes(Path(settings.prototypes), weights, network.model)
        if settings.calibration:
            self.source.calibration = load_calibration(Path(settings.calibration), network, weights, settings.mentor)
        if self.source_set is not None:
            self.source.images = SourceImages(len(self.source_set), self._load_source)
        # A file that was given takes the place of what the clean frames would give.
        self.clean = None if settings.calibration or settings.prototypes else open_clean(self.inputs)

    def source_data(self) -> str | None:
        """What the method knows of the source domain, in a few words."""
        kind, source, clean = self.method_kind, self.source, self.clean
        if kind.takes_calibration and (clean or source.calibration):
            return "a lesson" if source.calibration and source.calibration.lesson else "a calibration, no labels"
        if kind.takes_prototypes and (clean or source.prototypes is not None):
            return "prototypes, no labels" if clean and not clean.labelled else "prototypes, from labels"
        return "labelled source images" if kind.takes_source_images and source.images is not None else None

    def learn_from_clean(self) -> None:
        """The method's source-side step."""
        if self.clean is not None and self.method_kind.takes_calibration and not self.source.calibration:
            self.source.calibration = clean_calibration(self.inputs, self.clean)
        if self.clean is not None and self.method_kind.takes_prototypes and self.source.prototypes is None:
            self.source.prototypes = clean_prototypes(self.predictor, self.clean)

    def start(self, beside_source: bool) -> tuple[Cameras, Predictor | None]:
        """Give the predictor its method. Returns that with its cameras, and a plain predictor if one is wanted."""
        self.learn_from_clean()
        plain = copy.deepcopy(self.predictor) if beside_source else None
        method = self.method_kind(self.predictor.network, self.method_settings, self.source, self.settings.seed)
        if self.settings.compile:
            method.compile()
        cameras = cameras_of(method)
        self.predictor.use(method, cameras.turns)
        if self.settings.compile and plain:
            source = build_method("source", plain.network)
            plain.use(source)
            source.compile()
        return cameras, plain

    def described_settings(self) -> dict[str, Any]:
        """Every setting, defaults included, as JSON holds it."""
        described = dataclasses.asdict(self.settings) | {
            "method": {"name": self.method_kind.name, **dataclasses.asdict(self.method_settings)},
            "data": dataclasses.asdict(self.inputs.data) | dataclasses.asdict(self.inputs.extent),
        }
        return json.loads(json.dumps(described, default=str))

    def identity(self) -> dict[str, Any]:
        """All that decides a run's outcome. Files count by their content, so they may move."""
        described = self.described_settings()
        prototypes, calibration = self.source.prototypes, self.source.calibration
        deciding = ("task", "method", "batch_size", "reset_per_domain", "seed", "compare_source", "amp")
        outputs = ("save_predictions", "side_by_side", "video")
        paths = ("input", "labels", "root", "source", "parts")
        return {key: described[key] for key in deciding + outputs} | {
            "model": described["model"] if isinstance(self.settings.model, dict) else None,
            "preprocessing": json.dumps(self.predictor.description.get("preprocessing"), default=str),
            "data": {key: value for key, value in described["data"].items() if key not in paths},
            "weights": self.predictor.description["weights_sha256"],
            "input": self.stream.fingerprint(),
            "labels": self.stream.labelled,
            "source images": None if self.source_set is None else self.source_set.fingerprint(),
            "prototypes": None if self.clean or prototypes is None else tensor_digest(prototypes),
            "calibration": None if self.clean or calibration is None else calibration_digest(calibration),
            "clean": self.clean and self.clean.fingerprint(),
        }

    def _load_source(self, indices: Sequence[int]) -> LabelledBatch:
        assert self.source_set is not None
        samples = [self.source_set[index] for index in indices]
        images = self.predictor.prepare([sample.image for sample in samples])
        return images, torch.tensor([sample.label for sample in samples], device=images.device)


def read_calibration(file: str) -> dict[str, Any]:
    """What the file holds, for checks that need no model."""
    return load_tree(BUILT_IN.get(Path(file), Path(file)), "calibration")
