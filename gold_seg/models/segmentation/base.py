"""What mmseg's segmentors and plain modules have in common."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gold_seg.core.classifier import Adapter, Classifier
from gold_seg.core.network import Network, Output, overridden
from gold_seg.core.pixels import Pixels
from gold_seg.errors import UserError, out_of_memory
from gold_seg.models.segmentation.takeover import Takeover, Watch
from gold_seg.models.wrappers import Bypass

#: The sides of the square images with which a model is traced, until it takes one.
PROBE_SIDES = (64, 128, 224, 256, 512)
LEAST_SCORE = 1e-12
WHOLE_BATCH = slice(None)


class Adapting(Protocol):
    steps: int
    optimizer: torch.optim.Optimizer | None

    @property
    def episodic(self) -> bool: ...

    def step(self, images: Tensor) -> Tensor: ...

    def predict(self, images: Tensor) -> Tensor: ...

    def remove(self) -> None: ...

    def on_windows(self, windows: Callable[[], Sequence[Tensor]]) -> AbstractContextManager[None]: ...


class Turn(NamedTuple):
    """Some rows of a batch, and what predicts them and adapts."""

    rows: slice
    step: Callable[[Tensor], Tensor]


#: Takes the size of a batch, and whether it is predicted in windows.
Turns = Callable[[int, bool], Iterable[Turn]]


class SegmentationNetwork(Network):
    """Its logits have the size at which the model classifies, which as a rule is less than the image's."""

    task = "segmentation"
    #: Whether the model refused small images, as one with a fixed grid of positions does. It may refuse views too.
    needs_full_size = False
    #: The size of what the model's own inference last passed to the method.
    frame_size: torch.Size | None = None
    #: False where the model's own code switches autograd off.
    differentiable = True
    _takeover: Takeover | None = None

    def __init__(self, model: nn.Module, classifier: Classifier, pixels: Pixels) -> None:
        super().__init__(model, classifier)
        self.pixels = pixels.to(self.device)
        self._bypass = Bypass(model)

    def __call__(self, images: Tensor, adapter: Adapter | None = None) -> Output:
        if torch.compiler.is_compiling():
            return self._at_any_size(images, adapter)
        with self._bypass():
            return self._at_any_size(images, adapter)

    def _at_any_size(self, images: Tensor, adapter: Adapter | None) -> Output:
        if not self.needs_full_size or self.frame_size in (None, images.shape[2:]):
            return super().__call__(images, adapter)
        try:
            return super().__call__(images, adapter)
        except (RuntimeError, AssertionError, ValueError) as error:
            if out_of_memory(error):
                raise
            return self._at_frame_size(images, adapter)

    def _at_frame_size(self, view: Tensor, adapter: Adapter | None) -> Output:
        """A method's crop is repeated until it fills a frame, and its enlargement is scaled back."""
        assert self.frame_size is not None
        height, width = self.frame_size
        kept = min(view.shape[2], height), min(view.shape[3], width)
        view = F.interpolate(view, kept, mode="bilinear")
        filled = view.repeat(1, 1, math.ceil(height / kept[0]), math.ceil(width / kept[1]))[..., :height, :width]
        features, logits = (
            maps[..., : math.ceil(maps.shape[2] * kept[0] / height), : math.ceil(maps.shape[3] * kept[1] / width)]
            for maps in super().__call__(filled, adapter)
        )
        return Output(features, logits)

    def to_pixels(self, images: Tensor) -> Tensor:
        return self.pixels.to_pixels(images)

    def from_pixels(self, pixels: Tensor, like: Tensor | None = None) -> Tensor:
        """Channels that are no colour come from the images `like`, if they are given."""
        return self.pixels.from_pixels(pixels, like).to(next(self.model.parameters()).dtype)

    @abstractmethod
    def at_size(self, logits: Tensor, size: Sequence[int]) -> Tensor:
        """The network's logits, resized to `size` (H, W) as the model does it, and with the model's own channels."""

    def windows(self, images: Tensor) -> list[Tensor]:
        """The parts in which the model's own inference passes these images through the network."""
        return [images]

    def in_one_pass(self, images: Tensor, adapter: Adapter | None = None) -> tuple[Tensor, Output]:
        """What the model's own inference gives, and the network's output, from one pass on all `windows`."""
        results, run = [], self.run

        def noted(images: Tensor) -> Tensor:
            results.append(run(images))
            return results[-1]

        with overridden(self, "run", noted):
            output = self(images, adapter)
        return results[-1], output

    def attach(self, method: Adapting, turns: Turns | None = None) -> None:
        """From now on the model's own inference predicts with `method`, then adapts, once a call or once a turn."""
        if method.optimizer and not self.differentiable:
            method.remove()
            raise UserError(
                f"{type(self.model).__name__} can't learn by gradients: its own code runs under torch.no_grad or "
                "torch.inference_mode. Move that block out to the caller, or use plain gold, which needs none."
            )
        watch = Watch(self.model, self._bypass)
        calls = self._calls(method, turns or (lambda *_: [Turn(WHOLE_BATCH, method.step)]))
        self._takeover = Takeover(self.model, watch.check, **calls)
        self._takeover.enter_context(overridden(self.model, "train", watch.train))

    def exclusive(self) -> AbstractContextManager[Any]:
        """Meanwhile no other thread is in the model's call."""
        return self._takeover.lock if self._takeover else nullcontext()

    def detach(self) -> None:
        if self._takeover:
            self._takeover.close()

    @abstractmethod
    def _calls(self, method: Adapting, turns: Turns) -> dict[str, Callable[..., Any]]:
        """What takes the place of the model's methods, by name."""


def as_logits(scores: Tensor) -> Tensor:
    """Logits whose softmax is in proportion to these probabilities or mask scores."""
    scores = scores.float()
    return scores.logit(1e-7) if scores.shape[1] == 1 else scores.clamp_min(LEAST_SCORE).log()


def input_channels(model: nn.Module) -> int:
    return next((module.in_channels for module in model.modules() if isinstance(module, nn.Conv2d)), 3)


def probe_image(model: nn.Module, channels: int, size: Sequence[int]) -> Tensor:
    noise = torch.rand(1, channels, *size, generator=torch.Generator().manual_seed(0))
    return noise.to(next(model.parameters()))


@contextmanager
def probing(model: nn.Module) -> Iterator[None]:
    """For passes that leave no trace, in BatchNorm's statistics or in the caller's random numbers."""
    modes = {module: module.training for module in model.modules()}
    # The observers of a fake-quantised model would take the probe into their ranges.
    observers = [(flag, flag.clone()) for each in modes if (flag := each._buffers.get("observer_enabled")) is not None]
    try:
        model.eval()
        for flag, _ in observers:
            flag.zero_()
        # What a model caches in its first pass must be fit for a later backward pass.
        with torch.inference_mode(False), torch.no_grad(), torch.random.fork_rng(devices=[]), Bypass(model)():
            yield
    finally:
        for flag, before in observers:
            flag.copy_(before)
        for module, training in modes.items():
            module.training = training
