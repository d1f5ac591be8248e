"""Any `nn.Module` from images to per-pixel logits as a network, and how a method takes over its call."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gold_seg.core.classifier import Adapter
from gold_seg.core.network import Output, overridden
from gold_seg.core.pixels import GuessedPixels, Pixels
from gold_seg.errors import UserError, cause_of, out_of_memory
from gold_seg.models.segmentation.base import (
    PROBE_SIDES,
    WHOLE_BATCH,
    Adapting,
    SegmentationNetwork,
    Turns,
    as_logits,
    input_channels,
    probe_image,
)
from gold_seg.models.segmentation.feeding import TrainingImages
from gold_seg.models.segmentation.outputs import detached, joined
from gold_seg.models.segmentation.tracing import Trace, trace
from gold_seg.models.wrappers import require_layers, undecorated

logger = logging.getLogger(__name__)


class NeedsExampleError(UserError):
    """The module takes none of the images that we can make up."""


@dataclass
class Call:
    """A call of the module. The images are its first argument with four dimensions."""

    forward: Callable[..., Any]
    arguments: dict[int | str, Any]

    def __post_init__(self) -> None:
        places = [key for key, value in self.arguments.items() if isinstance(value, Tensor) and value.dim() == 4]
        if not places:
            raise UserError("An adapted module must be called on a batch of images, (N, channels, H, W).")
        self.place = places[0]
        self.images: Tensor = self.arguments[self.place]

    @classmethod
    def of(cls, forward: Callable[..., Any], arguments: Sequence[Any], keywords: dict[str, Any]) -> "Call":
        return cls(undecorated(forward), dict([*enumerate(arguments), *keywords.items()]))

    def of_rows(self, rows: slice) -> "Call":
        """The call for some of its images, with their part of every tensor that has a row for each."""
        if rows == WHOLE_BATCH:
            return self
        batch = (len(self.images),)
        cut = {key: value[rows] for key, value in self.arguments.items() if getattr(value, "shape", ())[:1] == batch}
        return Call(self.forward, self.arguments | cut)

    def __call__(self, images: Tensor) -> Any:
        """The same call on other images. Masks and labels are left out if they no longer fit."""
        fits = images.shape == self.images.shape
        # A copy, because a module may normalise its input in place.
        images = images.to(self.images.dtype if self.images.is_floating_point() else images.dtype, copy=True)
        given = {key: _usable(value, fits) for key, value in self.arguments.items()} | {self.place: images}
        keywords = {key: value for key, value in given.items() if isinstance(key, str)}
        return self.forward(*(value for key, value in given.items() if isinstance(key, int)), **keywords)


def _usable(value: Any, fits: bool) -> Any:
    if not isinstance(value, Tensor):
        return value
    if value.dim() >= 3 and not fits:
        return None
    return value.clone() if not torch.compiler.is_compiling() and value.is_inference() else value


class ModuleSegmentor(SegmentationNetwork):
    """`example` is a batch that the module takes, or a call of it. Without `pixels`, the images' range is guessed."""

    def __init__(self, model: nn.Module, pixels: Pixels | None = None, example: Tensor | Call | None = None) -> None:
        require_layers(model)
        if next(model.parameters(), None) is None:
            raise UserError(f"{type(model).__name__} can't be adapted: it has no parameters.")
        self._trace, (channels, *size) = _traced(model, example)
        self.needs_full_size = example is not None or size[0] != PROBE_SIDES[0]
        self.differentiable = self._trace.differentiable
        given = pixels and Pixels(pixels.mean, pixels.std, channels, pixels.bgr)
        super().__init__(model, self._trace.classifier, given or GuessedPixels(channels))
        self._call: Call | None = None
        #: While the network is run outside a call of the module, which must then not adapt.
        self._plain = False
        #: The output and the logits of the present call's first pass, which is on its own images.
        self._first: list[Any] = []
        #: Waits for the first call, whose images show the scale that has to be guessed.
        self.trained_on: TrainingImages | None = None

    def __call__(self, images: Tensor, adapter: Adapter | None = None) -> Output:
        output = super().__call__(images, adapter)
        if self._call is not None and len(self._first) == 1:
            self._first.append(output.logits.detach())
        return output

    def run(self, images: Tensor) -> Tensor:
        if self._call is None:
            self._plain = True
            try:
                return self.logits_in(self.model(images.clone()))
            finally:
                self._plain = False
        output = self._call(images)
        if not self._first:
            self._first.append(output)
        return self.logits_in(output)

    def logits_in(self, output: Any) -> Tensor:
        """The logits in what the module returned."""
        try:
            maps = self._trace.layout_of(output).read(output)
        except UserError as error:
            raise UserError(f"{type(self.model).__name__} can't be adapted: {error}.") from None
        return as_logits(maps) if self._trace.probabilities else maps

    def with_logits(self, output: Any, logits: Tensor) -> Any:
        """A copy of what the module returned, with these logits in the place of its own."""
        return self._trace.layout_of(output).write(output, logits)

    def ends_with(self, result: Tensor, logits: Tensor) -> bool:
        return True  # as tracing has shown

    def at_size(self, logits: Tensor, size: Sequence[int]) -> Tensor:
        logits = self.classifier.one_sided(logits)
        if tuple(logits.shape[2:]) == tuple(size):
            return logits
        return F.interpolate(logits, tuple(size), **(self._trace.resizing or {"mode": "bilinear"}))

    def _calls(self, method: Adapting, turns: Turns) -> dict[str, Callable[..., Any]]:
        return {"forward": partial(self._forward, method, turns, self.model.forward)}

    def _forward(
        self, method: Adapting, turns: Turns, own: Callable[..., Any], /, *arguments: Any, **keywords: Any
    ) -> Any:
        if self._call is not None or self._plain:  # the module calls itself
            return own(*arguments, **keywords)
        whole, outputs = Call.of(own, arguments, keywords), []
        if self.trained_on and whole.images.float().std() > 0:
            self.to_pixels(whole.images)
            if mismatch := self.trained_on.mismatch(self.pixels):
                logger.warning("%s Normalise the images as in training.", mismatch)
            self.trained_on = None
        for rows, step in turns(len(whole.images), False):
            self._call = call = whole.of_rows(rows)
            try:
                self.frame_size = call.images.shape[2:]
                outputs.append(self._as_returned(step(call.images), call))
            finally:
                self._call, self._first = None, []
        return joined(outputs) if outputs[1:] else outputs[0]

    @torch.no_grad()
    def _as_returned(self, logits: Tensor, call: Call) -> Any:
        """A method's logits in the form in which the module returns its own."""
        output, own_logits = self._first
        output = detached(output)
        if logits.data_ptr() == own_logits.data_ptr():
            return output
        if self._trace.resizing:
            layout = self._trace.layout_of(output)
            maps = self.at_size(logits, layout.read(output).shape[2:])
            if self._trace.probabilities:
                maps = maps.sigmoid() if self.classifier.binary else maps.softmax(1)
            return layout.write(output, maps)

        def classify(features: Tensor) -> Tensor:
            return self.classifier.as_returned(self.classifier.one_sided(logits).to(features.dtype), features)

        # Only the module knows what it does after its classifier.
        with overridden(self.classifier.module, "forward", classify), self._bypass():
            return call(call.images)


def _traced(model: nn.Module, example: Tensor | Call | None) -> tuple[Trace, torch.Size]:
    """The trace, and the shape of the image that it was made with."""
    name = type(model).__name__
    run: Callable[[Tensor], Any] = example if isinstance(example, Call) else model
    if example is None:
        counts = dict.fromkeys((input_channels(model), 3))
        probes = (probe_image(model, count, (side, side)) for side in PROBE_SIDES for count in counts)
    else:
        probes = (each for each in [example.images if isinstance(example, Call) else example])
    for images in probes:
        try:
            with torch.inference_mode(False):
                return trace(model, run, images.detach().clone()), images.shape[1:]
        except UserError as error:
            raise UserError(f"{name} can't be adapted: {error}.") from None
        except Exception as error:
            if out_of_memory(error):
                raise
            failure = error
    kind = NeedsExampleError if example is None else UserError
    raise kind(f"{name} fails on images of shape {tuple(images.shape)}: {cause_of(failure)}") from failure
