import os
import signal
import subprocess
import sys

import pytest

from gold_seg.runs.interrupts import deferred_signals

pty = pytest.importorskip("pty")

IN_A_TERMINAL = """
import fcntl, termios, time
from gold_seg.runs.interrupts import deferred_signals
fcntl.ioctl(1, termios.TIOCSCTTY, 0)
with deferred_signals() as received:
    print("ready", flush=True)
    while not received:
        time.sleep(0.01)
    print("saving", flush=True)
raise SystemExit(128 + received[0])
"""


def test_nohup_is_respected():
    earlier = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with deferred_signals() as received:
            signal.raise_signal(signal.SIGHUP)
    finally:
        signal.signal(signal.SIGHUP, earlier)
    assert not received


@pytest.mark.slow
def test_a_run_outlives_its_terminal_long_enough_to_save():
    window, terminal = pty.openpty()
    command = [sys.executable, "-c", IN_A_TERMINAL]
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, start_new_session=True) as child:
        os.close(terminal)
        with os.fdopen(window, "rb", buffering=0) as screen:
            while b"ready" not in screen.readline():
                pass
    assert child.returncode == 128 + signal.SIGHUP
