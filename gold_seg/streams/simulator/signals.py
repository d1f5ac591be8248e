"""Signals must neither skip the restoring of the world nor cut into it."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def exit_on_termination() -> Iterator[None]:
    """Raise `SystemExit` for signals that would end the process at once. A program's own handlers stay."""

    def leave(number: int) -> None:
        raise SystemExit(128 + number)

    with _handling([number for number in _TERMINATING if signal.getsignal(number) == signal.SIG_DFL], leave):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and termination back until the block ends."""
    deferred: list[int] = []
    try:
        with _handling([signal.SIGINT, *_TERMINATING], deferred.append):
            yield
    finally:
        for number in dict.fromkeys(deferred):
            signal.raise_signal(number)


@contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int], None]) -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # no other thread gets signals
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, lambda received, _: handler(received)))
        yield
