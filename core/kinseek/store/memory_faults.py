"""A read of a mapped file that was cut or changed can end the process with a signal. This gives the user the cause.

Such a process cannot go on, as a kernel is stopped halfway. It ends with one line and status 2, as for bad input.
"""

import contextlib
import ctypes
import os
import signal
import threading
from collections.abc import Callable

from kinseek.base.errors import KinseekError

_USAGE_STATUS = 2
_HANDLER = ctypes.CFUNCTYPE(None, ctypes.c_int)
_installed: list[object] = []
_reporting = threading.Lock()


def explain_memory_faults(diagnose: Callable[[], None]) -> None:
    """Have `diagnose` called at a fault. It raises the cause if it finds one; otherwise the signal takes its course.

    Only the first call counts, and a handler of the program's own stays. Python's handlers are no use here, since they
    run only after the instruction that faults.
    """
    if _installed:
        return
    library = ctypes.CDLL(None)

    def on_fault(number: int) -> None:
        with _reporting:  # Several threads may fault at once.
            try:
                diagnose()
            except KinseekError as error:
                with contextlib.suppress(OSError):
                    os.write(2, f"kinseek: error: {error}\n".encode(errors="replace"))
                os._exit(_USAGE_STATUS)
            finally:
                library.signal(number, None)
                signal.raise_signal(number)

    _installed.append(handler := _HANDLER(on_fault))
    for number in (signal.SIGBUS, signal.SIGSEGV):
        if not _has_handler(library, number):
            library.signal(number, handler)


def _has_handler(library: ctypes.CDLL, number: int) -> bool:
    """Ask the system, as `signal.getsignal` knows nothing of the handlers of C code, such as `faulthandler`."""
    action = (ctypes.c_void_p * 32)()  # This is a struct sigaction, which starts with the handler.
    return bool(library.sigaction(number, None, action) or action[0])
