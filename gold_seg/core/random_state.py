"""Random draws that depend on a seed alone, and leave the caller's alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


class RandomState:
    """A state of torch's CPU generator."""

    def __init__(self, seed: int) -> None:
        self._state = torch.Generator().manual_seed(seed).get_state()

    @contextmanager
    def applied(self, keep: bool = True) -> Iterator[None]:
        """Meanwhile torch draws from this state. Without `keep`, the same draws come again next time."""
        callers = torch.get_rng_state()
        torch.set_rng_state(self._state)
        try:
            yield
        finally:
            if keep:
                self._state = torch.get_rng_state()
            torch.set_rng_state(callers)

    def state_dict(self) -> Tensor:
        return self._state

    def load_state_dict(self, state: Tensor) -> None:
        self._state = state
