"""Other values for a model's trained parameters, without a second copy of the model."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from gold_seg.core.state import Stateful


@contextmanager
def substituted(parameters: Iterable[nn.Parameter], values: Iterable[Tensor]) -> Iterator[None]:
    """Run the model with `values` in the place of `parameters`, without gradients."""
    pairs = [(parameter, parameter.data, value) for parameter, value in zip(parameters, values, strict=True)]
    try:
        for parameter, _, value in pairs:
            parameter.data = value
        # Autocast keeps its half-precision copies by parameter, whatever the parameter holds.
        torch.clear_autocast_cache()
        with torch.no_grad():
            yield
    finally:
        for parameter, own, _ in pairs:
            parameter.data = own
        torch.clear_autocast_cache()


class Teacher(Stateful):
    """An exponential moving average of `parameters`. Inside `with teacher.applied():` the model is the teacher."""

    stateful = ("values",)

    def __init__(self, parameters: Iterable[nn.Parameter], momentum: float) -> None:
        self.parameters = list(parameters)
        self.values = [parameter.detach().clone() for parameter in self.parameters]
        self.momentum = momentum

    @contextmanager
    def applied(self) -> Iterator[None]:
        with substituted(self.parameters, self.values):
            yield

    def update(self) -> None:
        pull(self.values, self.parameters, 1 - self.momentum)


@torch.no_grad()
def pull(tensors: Iterable[Tensor], toward: Iterable[Tensor], fraction: float) -> None:
    """Move `tensors` in place by `fraction` of the way."""
    moving = list(tensors)
    if moving:
        torch._foreach_lerp_(moving, list(toward), fraction)
