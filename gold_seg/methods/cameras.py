"""Several cameras on one model. They share its source weights, and nothing that the method learns."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

from gold_seg.errors import UserError
from gold_seg.methods.base import Method
from gold_seg.models.segmentation.base import WHOLE_BATCH, Turn

#: None is the camera of frames that have no other.
Name = str | int | None


class Choice(threading.local):
    """The camera that each thread has selected."""

    name: Name = None

    @contextmanager
    def of(self, name: Name) -> Iterator[None]:
        """Meanwhile all frames of this thread are this camera's."""
        before, self.name = self.name, name
        try:
            yield
        finally:
            self.name = before


class Parked(NamedTuple):
    """A camera while the method serves another: its state, and what its last step had to tell."""

    state: Any
    events: list[str]
    signals: Callable[[], dict[str, Any]]


class Cameras:
    """The method holds one camera's state at a time, and the others' are parked.

    With a `count`, row i of a batch is the camera named i, except within `selected`.
    """

    def __init__(self, method: Method, count: int | None = None) -> None:
        self.method, self.count = method, count
        self.choice = Choice()
        self._present: Name = None
        self._parked: dict[Name, Parked] = {}
        #: The cameras of the last call, and whether they were its rows.
        self._last: list[Name] = [None]
        self._by_row = False

    @property
    def chosen(self) -> Name:
        return self.choice.name

    def selected(self, name: Name) -> AbstractContextManager[None]:
        return self.choice.of(name)

    def turns(self, rows: int, windowed: bool = False) -> Iterator[Turn]:
        """The parts of a batch. While each is yielded, the method is its camera's."""
        self._by_row = self.count is not None and self.chosen is None
        if self._by_row and rows != self.count:
            raise UserError(
                f"With cameras={self.count}, a batch has one image of each camera, and this one has {rows}. For the "
                f"frames of one camera, use `with adaptation.camera(i):`."
            )
        self._last = list(range(rows)) if self._by_row else [self.chosen]
        if self._by_row and not windowed and (together := self._together()):
            yield together
            return
        for row, name in enumerate(self._last):
            self.switch(name)
            yield Turn(slice(row, row + 1) if self._by_row else WHOLE_BATCH, self.method.step)

    def switch(self, name: Name) -> None:
        if name == self._present:
            return
        self._parked[self._present] = self._park()
        self._resume(self._parked.pop(name, None))
        self._present = name

    def signals(self) -> dict[str, Any]:
        """For a batch of cameras, each figure is a list with one value for each."""
        found = [self._of(name).signals() for name in self._asked_about()]
        if self.chosen is not None or not self._by_row:
            return found[0]
        return {key: [each.get(key) for each in found] for key in found[0]}

    def events(self) -> list[str]:
        events = []
        for name in self._asked_about():
            own = self._of(name).events
            events += [f"Camera {name}: {event}" if self._by_row and self.chosen is None else event for event in own]
        return events

    def only(self) -> Method:
        """The method as the selected camera has it, or the only one."""
        if self.chosen is None and (self.count or {self._present, *self._parked} != {None}):
            raise UserError("Each camera has weights of its own. Ask for them within `with adaptation.camera(name):`.")
        self.switch(self.chosen)
        return self.method

    def reset(self) -> None:
        """Of the selected camera, or of all."""
        if self.chosen is None:
            self._parked, self._present = {}, None
        else:
            self.switch(self.chosen)
        self.method.reset()

    def states(self) -> dict[Name, dict[str, Any]]:
        states = {}
        for name in [self._present, *self._parked]:
            self.switch(name)
            states[name] = self.method.state_dict()
        return states

    def load_states(self, states: dict[Name, dict[str, Any]]) -> None:
        """A camera that has none starts anew."""
        with self.selected(None):
            self.reset()
        for name, state in states.items():
            self.switch(name)
            self.method.load_state_dict(state)

    def _asked_about(self) -> list[Name]:
        return self._last if self.chosen is None else [self.chosen]

    def _of(self, name: Name) -> Method | Parked:
        """Asking about a camera doesn't switch to it."""
        return self.method if name == self._present else self._parked.get(name, Parked(None, [], dict))

    def _park(self) -> Parked:
        return Parked(self.method.state_dict(), self.method.events, self.method.signals().copy)

    def _resume(self, parked: Parked | None) -> None:
        """With None, the camera is new."""
        if parked:
            self.method.load_state_dict(parked.state)
        else:
            self.method.reset()
        self.method.events = parked.events if parked else []

    def _together(self) -> Turn | None:
        """One turn for all rows, where the method can keep them apart in one pass."""
        return None
