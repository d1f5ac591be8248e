"""Source prototypes from labelled frames, and their files, which belong to the weights that they were computed with."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import torch
from torch import Tensor, nn

from gold_seg.errors import UserError
from gold_seg.methods.source_data import LabelledBatch, class_prototypes
from gold_seg.models.files.checkpoints import saved_from_wrapper
from gold_seg.models.predictors.base import Predictor
from gold_seg.progress import progress_bar
from gold_seg.storage import load_tree, save_tree
from gold_seg.streams.base import Stream
from gold_seg.streams.batches import read_batches


def save_prototypes(path: Path, prototypes: Tensor, classes: list[str], weights: str) -> None:
    save_tree(path, "prototypes", {"prototypes": prototypes, "classes": classes, "weights": weights})


def load_prototypes(path: Path, weights: str, model: nn.Module | None = None) -> Tensor:
    """`weights` is the hash of the `model` that is to use them."""
    content = load_tree(path, "prototypes")
    if content["weights"] != weights and (model is None or not saved_from_wrapper(content["weights"], model)):
        classes, width = content["prototypes"].shape
        raise UserError(
            f"The prototypes {path} ({classes} classes, {width} features) come from another model or checkpoint. "
            "Compute them for this one with `gold-seg prototypes`."
        )
    return content["prototypes"]


def write_prototypes(path: Path, predictor: Predictor, stream: Stream, batch_size: int) -> list[str]:
    """Returns the classes that never occur. Their prototypes are 0."""
    if not stream.labelled:
        raise UserError("Prototypes are the classes' mean features, so the frames need labels. Pass --labels.")
    prototypes = class_prototypes(predictor.network, _labelled_batches(predictor, stream, batch_size))
    save_prototypes(path, prototypes, predictor.classes, predictor.description["weights_sha256"])
    return [name for name, row in zip(predictor.classes, prototypes, strict=True) if not row.any()]


def _labelled_batches(predictor: Predictor, stream: Stream, size: int) -> Iterator[LabelledBatch]:
    with closing(read_batches(stream, size)) as batches, progress_bar("prototypes", stream.length) as advance:
        for batch in batches:
            samples = [sample for sample in batch.samples if sample.label is not None]
            if samples:
                images = predictor.prepare(predictor.frames_of(samples))
                labels = torch.stack([torch.tensor(sample.label) for sample in samples])
                yield images, labels.to(images.device)
            advance(batch.end, "")
