"""The last layer of a model, as the subspace mathematics sees it."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

LAYERS = (nn.Conv2d, nn.ConvTranspose2d, nn.Linear)
LinearLayer = nn.Conv2d | nn.ConvTranspose2d | nn.Linear


class SummedConvs(nn.ModuleList):
    """Convolutions over the same features whose outputs add up, as in DeepLabV2's classifier."""

    def forward(self, features: Tensor) -> Tensor:
        return torch.stack([conv(features) for conv in self]).sum(0)


#: Maps features (N, L, ...) to adapted ones of the same shape and type.
Adapter = Callable[[Tensor], Tensor]


class Classifier:
    """Maps features (N, L, ...) to logits (N, C, ...).

    A linear layer, a convolution or `SummedConvs` is `linear` and has closed forms. Any other module must treat
    each pixel on its own. A single sigmoid logit z is shown as the two logits (−z/2, z/2).
    """

    #: False where the model has none, and the features are its logits.
    found = True

    def __init__(self, module: nn.Module, classes: int, width: int) -> None:
        self.module = module
        self.outputs = classes
        self.binary = classes == 1
        self.classes = max(classes, 2)
        self.width = width
        members = list(module) if isinstance(module, SummedConvs) else [module]
        self.layers = [each for each in members if isinstance(each, LAYERS) and _is_linear(each)]
        self.linear = len(self.layers) == len(members)

    @property
    def device(self) -> torch.device:
        return next(self.module.parameters()).device

    def __call__(self, features: Tensor) -> Tensor:
        """On float32 features, as a `Network` gives them, whatever the type of the weights."""
        weight = next(self.module.parameters(), features)
        return self.two_sided(self.raw(features.to(weight.dtype))).float()

    def raw(self, features: Tensor) -> Tensor:
        """The module's own output. By class, so that no hook runs, and nothing that overrides its forward."""
        return type(self.module).forward(self.module, features)

    def two_sided(self, raw: Tensor) -> Tensor:
        return torch.cat([-raw, raw], 1) / 2 if self.binary else raw

    def one_sided(self, logits: Tensor) -> Tensor:
        """The inverse of `two_sided`."""
        return logits[:, 1:] - logits[:, :1] if self.binary else logits

    def as_maps(self, features: Tensor, images: Tensor) -> Tensor:
        """What the model hands to the module while it runs on `images`, as (N, L, ...)."""
        return features

    def from_maps(self, maps: Tensor, features: Tensor) -> Tensor:
        """The inverse of `as_maps`, which was given `features`."""
        return maps

    def logits_in(self, output: Tensor, images: Tensor) -> Tensor:
        """What the module returns, as (N, C, ...)."""
        return self.as_maps(output, images)

    def as_returned(self, raw: Tensor, features: Tensor) -> Tensor:
        """(N, C, ...) in the form that the model expects back for these `features`."""
        return self.from_maps(raw, features)

    def other_outputs_unadapted(self, output: Tensor, features: Tensor) -> Tensor:
        """The module's `output`, in which what is no logit is as it would be on `features`."""
        return output

    def rows(self) -> Tensor:
        """The weights of a linear classifier as (C, taps, L). A 1 × 1 convolution has one tap."""
        weights = [by_class(layer, layer.weight.detach()) for layer in self.layers]
        taps = [weight.reshape(len(weight), self.width, -1) for weight in weights]
        rows = torch.cat(taps, 2).transpose(1, 2)
        return torch.cat([-rows, rows]) / 2 if self.binary else rows


class NoClassifier(Classifier):
    """For a model whose logits come from no one layer, such as one that predicts masks. It takes no adapter."""

    found = False

    def __init__(self, classes: int, device: torch.device) -> None:
        super().__init__(nn.Identity(), classes, classes)
        self._device = device

    @property
    def device(self) -> torch.device:
        return self._device

    def raw(self, features: Tensor) -> Tensor:
        return features


class SlicedClassifier(Classifier):
    """A convolution of which the model keeps only `classes` outputs from `first` on, as when it drops a void class."""

    def __init__(self, module: nn.Conv2d, first: int, classes: int) -> None:
        super().__init__(module, classes, module.in_channels)
        self.first, self.end = first, first + classes

    def raw(self, features: Tensor) -> Tensor:
        return super().raw(features)[:, self.first : self.end]

    def as_returned(self, raw: Tensor, features: Tensor) -> Tensor:
        return self.among(raw, super().raw(features), 1)

    def logits_in(self, output: Tensor, images: Tensor) -> Tensor:
        return output[:, self.first : self.end].clone()

    def other_outputs_unadapted(self, output: Tensor, features: Tensor) -> Tensor:
        return self.as_returned(output[:, self.first : self.end], features)

    def among(self, kept: Tensor, whole: Tensor, axis: int) -> Tensor:
        """The other outputs may be another task's, so they stay as they are."""
        before, _, after = whole.split([self.first, self.outputs, whole.shape[axis] - self.end], axis)
        return torch.cat([before, kept, after], axis)

    def rows(self) -> Tensor:
        rows = self.layers[0].weight.detach()[self.first : self.end].flatten(2).transpose(1, 2)
        return torch.cat([-rows, rows]) / 2 if self.binary else rows


class TokenClassifier(Classifier):
    """An `nn.Linear` that the model applies to each pixel of (N, h, w, L), or to each patch of (N, h · w, L)."""

    def raw(self, features: Tensor) -> Tensor:
        layer = self.layers[0]
        return F.linear(features.movedim(1, -1), layer.weight, layer.bias).movedim(-1, 1)

    def as_maps(self, features: Tensor, images: Tensor) -> Tensor:
        if features.dim() == 3:
            count, aspect = features.shape[1], images.shape[2] / images.shape[3]
            heights = [height for height in range(1, count + 1) if count % height == 0]
            features = features.unflatten(1, (min(heights, key=lambda height: abs(height**2 / count - aspect)), -1))
        return features.permute(0, 3, 1, 2)

    def from_maps(self, maps: Tensor, features: Tensor) -> Tensor:
        return maps.movedim(1, -1).reshape(*features.shape[:-1], -1).contiguous()


def pixel_classifier(module: nn.Module) -> Classifier:
    """For a module that maps each pixel's features to its logits, and has at least one of `LAYERS` in it."""
    layers = [each for each in module.modules() if isinstance(each, LAYERS)]
    sizes = [
        (each.out_features, each.in_features) if isinstance(each, nn.Linear) else (each.out_channels, each.in_channels)
        for each in layers
    ]
    return (TokenClassifier if isinstance(module, nn.Linear) else Classifier)(module, sizes[-1][0], sizes[0][1])


def as_samples(maps: Tensor) -> Tensor:
    """(N, L, ...) to (samples, L): in segmentation every pixel is a sample."""
    return maps.movedim(1, -1).reshape(-1, maps.shape[1])


def by_class(layer: LinearLayer, weight: Tensor) -> Tensor:
    """To (C, L, ...), and back."""
    return weight.transpose(0, 1) if isinstance(layer, nn.ConvTranspose2d) else weight


def _is_linear(layer: LinearLayer) -> bool:
    return any(type(layer).forward is kind.forward for kind in LAYERS) and getattr(layer, "groups", 1) == 1
