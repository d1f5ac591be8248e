"""0.1.0 hashed and named the weights of a `torch.compile` wrapper by the names that they have in there."""

from typing import Any

from torch import nn

from gold_seg.models.files.checkpoints import weights_digest

PREFIX = "_orig_mod."


def unwrapped(tree: Any, saved_hash: object, model: nn.Module, own_hash: str) -> Any:
    """`tree` with the model's own names and hash, if `saved_hash` is that of the model in such a wrapper."""
    if saved_hash == own_hash or saved_hash != weights_digest(model, PREFIX):
        return tree

    def renamed(node: Any) -> Any:
        if isinstance(node, dict):
            return {renamed(key): renamed(value) for key, value in node.items()}
        if isinstance(node, list):
            return [renamed(value) for value in node]
        if isinstance(node, str):
            return own_hash if node == saved_hash else node.removeprefix(PREFIX)
        return node

    return renamed(tree)
