"""Files of source prototypes, which belong to the weights that they were computed with."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import torch
from torch import Tensor

from gold_seg.core.source import Batch, class_prototypes
from gold_seg.errors import UserError
from gold_seg.evaluation.predictors import Predictor
from gold_seg.evaluation.progress import progress_bar
from gold_seg.evaluation.storage import load_tree, save_tree
from gold_seg.streams.base import Stream
from gold_seg.streams.batches import read_batches


def write_prototypes(path: Path, predictor: Predictor, stream: Stream, batch_size: int) -> list[str]:
    """Returns the classes that never occur. Their prototypes are 0."""
    if not stream.labelled:
        raise UserError("Prototypes are the classes' mean features, so the frames need labels. Pass --labels.")
    if path.exists():
        # Only an earlier prototypes file may be replaced.
        load_tree(path, "prototypes")
    prototypes = class_prototypes(predictor.network, _labelled_batches(predictor, stream, batch_size))
    content = {
        "prototypes": prototypes,
        "classes": predictor.classes,
        "weights": predictor.description["weights_sha256"],
    }
    save_tree(path, "prototypes", content)
    return [name for name, row in zip(predictor.classes, prototypes, strict=True) if not row.any()]


def load_prototypes(path: Path, weights: str) -> Tensor:
    """`weights` is the hash of the model that is to use them."""
    content = load_tree(path, "prototypes")
    if content["weights"] != weights:
        classes, width = content["prototypes"].shape
        raise UserError(
            f"The prototypes {path} ({classes} classes, {width} features) come from another model or checkpoint. "
            "Compute them for this one with `gold-seg prototypes`."
        )
    return content["prototypes"]


def _labelled_batches(predictor: Predictor, stream: Stream, size: int) -> Iterator[Batch]:
    with closing(read_batches(stream, size)) as batches, progress_bar("prototypes", stream.length) as advance:
        for batch in batches:
            samples = [sample for sample in batch.samples if sample.label is not None]
            if samples:
                images = predictor.prepare([sample.image for sample in samples])
                labels = torch.stack([torch.tensor(sample.label) for sample in samples])
                yield images, labels.to(images.device)
            advance(batch.end, "")
