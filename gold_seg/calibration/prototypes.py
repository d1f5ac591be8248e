"""Files of source prototypes, which belong to the weights that they were computed with."""

from pathlib import Path

from torch import Tensor, nn

from gold_seg.errors import UserError
from gold_seg.models.files.checkpoints import saved_from_wrapper
from gold_seg.storage import load_tree, save_tree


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
