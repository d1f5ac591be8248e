"""An adaptation as plain weights, for export."""

from torch import Tensor

from gold_seg.core.classifier import SlicedClassifier, by_class
from gold_seg.core.network import Network
from gold_seg.errors import UserError
from gold_seg.gold.adapter import SubspaceAdapter


def fold_adapter(weights: dict[str, Tensor], network: Network, adapter: SubspaceAdapter) -> None:
    """Write the adapter into the classifier's entries in a state dict of the model."""
    classifier = network.classifier
    if not classifier.found:
        return
    if not classifier.linear:
        raise UserError("The adapter folds only into a linear classifier, and this model's is not linear.")
    for name, module in network.model.named_modules():
        if module in classifier.layers:
            if f"{name}.weight" not in weights:
                raise UserError("The adapter can't be folded into a classifier whose weight is computed.")
            plain = weights[f"{name}.weight"]
            weight = by_class(module, adapter.fold(by_class(module, plain))).detach()
            if isinstance(classifier, SlicedClassifier):
                weight = classifier.among(weight[classifier.first : classifier.end], plain, 0)
            weights[f"{name}.weight"] = weight
