"""Source prototypes from labelled frames, and their files, which belong to the weights that they were computed with."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gold_seg.errors import UserError
from gold_seg.gold.prototypes import LabelledBatch, class_prototypes
from gold_seg.migrate.wrappers import unwrapped
from gold_seg.models.predictors.base import Predictor
from gold_seg.progress import progress_bar
from gold_seg.storage import load_tree, save_tree
from gold_seg.streams.base import Sample, Stream
from gold_seg.streams.batches import read_batches
from gold_seg.streams.sampling import varied

PROTOTYPE_FRAMES = 64


def save_prototypes(path: Path, prototypes: Tensor, classes: list[str], weights: str) -> None:
    save_tree(path, "prototypes", {"prototypes": prototypes, "classes": classes, "weights": weights})


def load_prototypes(path: Path, weights: str, model: nn.Module) -> Tensor:
    """`weights` is the hash of the `model` that is to use them."""
    content = load_tree(path, "prototypes")
    if unwrapped(content, content["weights"], model, weights)["weights"] != weights:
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
    save_prototypes(path, prototypes, predictor.model_classes, predictor.description["weights_sha256"])
    return [name for name, row in zip(predictor.model_classes, prototypes, strict=True) if not row.any()]


def _labelled_batches(predictor: Predictor, stream: Stream, size: int) -> Iterator[LabelledBatch]:
    with closing(read_batches(stream, size)) as batches, progress_bar("prototypes", stream.length) as advance:
        for batch in batches:
            samples = [sample for sample in batch.samples if sample.label is not None]
            if samples:
                yield _with_classes(predictor, samples)
            advance(batch.end, "")


def clean_prototypes(predictor: Predictor, stream: Stream) -> Tensor:
    """From varied clean frames, by their labels, or else by the classes that the model finds in them."""
    predictor.network.model.eval()
    batches = (_with_classes(predictor, [sample]) for _, sample in varied(stream, PROTOTYPE_FRAMES))
    return class_prototypes(predictor.network, batches)


def _with_classes(predictor: Predictor, samples: Sequence[Sample]) -> LabelledBatch:
    """The network's input, and its pixels' classes among the model's own."""
    images = predictor.prepare(predictor.frames_of(samples))
    if samples[0].label is None:
        return images, predictor.network(images).logits.argmax(1)
    labels = torch.stack([torch.tensor(sample.label) for sample in samples]).to(images.device)
    if predictor.class_map:
        logits = F.interpolate(predictor.network(images).logits, labels.shape[1:], mode="bilinear")
        labels = predictor.class_map.to_model(labels, logits)
    return images, labels
