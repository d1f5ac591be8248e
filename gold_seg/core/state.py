"""One way to save and restore whatever changes along a stream."""

import copy
from typing import Any, ClassVar

import torch
from torch import Tensor, nn


class Stateful:
    """Derives `state_dict` and `load_state_dict` from `stateful`, the names of the attributes that change.

    Subclasses add to the names of their bases. An attribute is anything with a `state_dict` of its own, a
    parameter, a tensor, a number, a string, None, or a list or dict of these. The state shares no memory with them.
    """

    stateful: ClassVar[tuple[str, ...]] = ()

    def state_dict(self) -> dict[str, Any]:
        return {name: snapshot(getattr(self, name)) for name in self._state_names()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._state_names():
            setattr(self, name, _restore(getattr(self, name), state[name]))

    def _state_names(self) -> list[str]:
        return [name for kind in reversed(type(self).__mro__) for name in vars(kind).get("stateful", ())]


def snapshot(value: Any) -> Any:
    """A copy made of tensors and plain values."""
    if isinstance(value, Stateful):
        return value.state_dict()
    if hasattr(value, "state_dict"):
        return snapshot(value.state_dict())
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, dict):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(snapshot(item) for item in value)
    return copy.copy(value)


def moved(state: Any, device: torch.device) -> Any:
    """A snapshot with its floating-point tensors on `device`.

    An optimiser places its own: Adam keeps `step` on the host, and reading it from a GPU would wait for that GPU.
    """
    if isinstance(state, Tensor):
        return state.to(device if state.is_floating_point() else None)
    if isinstance(state, dict):
        return state if "param_groups" in state else {key: moved(item, device) for key, item in state.items()}
    if isinstance(state, list | tuple):
        return type(state)(moved(item, device) for item in state)
    return state


def _restore(current: Any, saved: Any) -> Any:
    if hasattr(current, "load_state_dict"):
        current.load_state_dict(snapshot(saved))
        return current
    if isinstance(current, nn.Parameter):
        # In place, because the model and the optimiser hold this very object.
        with torch.no_grad():
            return current.copy_(saved)
    if isinstance(current, dict) and isinstance(saved, dict):
        return {key: _restore(current.get(key), item) for key, item in saved.items()}
    if isinstance(current, list) and isinstance(saved, list) and len(current) == len(saved):
        return [_restore(old, item) for old, item in zip(current, saved, strict=True)]
    if isinstance(current, Tensor) and isinstance(saved, Tensor):
        return saved.to(current.device, copy=True)
    return snapshot(saved)
