"""These functions see to it that a process that is told to stop cleans up, and that its children end with it."""

import contextlib
import os
import signal
import sys
from collections.abc import Callable, Sequence
from typing import Any


def handle_stop_signals(handler: Callable[[int, Any], Any]) -> None:
    """Set the handler of SIGTERM, and of SIGHUP unless that is ignored, as under `nohup`."""
    signal.signal(signal.SIGTERM, handler)
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, handler)


def start_child(command: Sequence[str], **options: Any) -> Any:
    """Return a `subprocess.Popen` with these options. On Linux, the child ends with this process, even after SIGKILL.

    The child gets the reading end of a pipe whose writing end stays open here. When that closes, the system sends
    SIGIO, which needs no help from the child: it may be any program, or a parser that holds the GIL. The signal that
    `prctl` offers would come when the calling thread ends, and not the process.
    """
    import fcntl
    import subprocess
    import weakref

    reading, writing = os.pipe()
    try:
        process = subprocess.Popen(command, pass_fds=(reading,), **options)
        with contextlib.suppress(OSError):  # Some sandboxes have no such signals.
            fcntl.fcntl(reading, fcntl.F_SETOWN, process.pid)
            fcntl.fcntl(reading, fcntl.F_SETFL, os.O_ASYNC)
    except BaseException:
        os.close(writing)
        raise
    finally:
        os.close(reading)
    weakref.finalize(process, os.close, writing)
    return process
