"""Ctrl-C, SIGTERM and SIGHUP, deferred until the step in progress is done and saved."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_HANG_UP = getattr(signal, "SIGHUP", None)
SIGNALS = (signal.SIGINT, signal.SIGTERM, *([_HANG_UP] if _HANG_UP else []))


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Yields the list of signals received. A second Ctrl-C or SIGTERM raises at once, so that streams still close."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    handlers = {number: signal.getsignal(number) for number in SIGNALS}
    if _HANG_UP and handlers[_HANG_UP] == signal.SIG_IGN:  # nohup
        del handlers[_HANG_UP]
    terminals = [descriptor for descriptor in (1, 2) if os.isatty(descriptor)]

    def remember(number: int, _: object) -> None:
        received.append(number)
        # A closing terminal sends this twice, by the kernel and by the shell, so a second one means no impatience.
        if number == _HANG_UP:
            _silence_lost(terminals)
        elif len(received) > 1:
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    for number in handlers:
        signal.signal(number, remember)
    try:
        yield received
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)


def _silence_lost(terminals: list[int]) -> None:
    """Writing to a terminal that has closed is an error, which would come before the state is saved."""
    with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        for descriptor in terminals:
            if not os.isatty(descriptor):
                os.dup2(nowhere.fileno(), descriptor)
