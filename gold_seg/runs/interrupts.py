"""Ctrl-C and SIGTERM, held back until the step in progress is done and saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Yields the list of signals received. A second signal acts at once."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    handlers = {number: signal.getsignal(number) for number in SIGNALS}

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def remember(number: int, _: object) -> None:
        received.append(number)
        restore()

    for number in SIGNALS:
        signal.signal(number, remember)
    try:
        yield received
    finally:
        restore()
