"""Helper processes run the parsers that hold the GIL.

`multiprocessing` would either fork a threaded process or run the user's script again. These start afresh, import only
what they are sent, and end with the parent, however that ends.
"""

import contextlib
import os
import pickle
import sys
from collections import deque
from collections.abc import Callable
from typing import Any, Self, TypeVar

from kinseek.base.processes import start_child

Value = TypeVar("Value")


class HelperDied(Exception):
    pass


def start_python(code: str) -> Any:
    """Start a process with pipes for its input and output. Return None where Python cannot be started again."""
    import subprocess

    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    with contextlib.suppress(OSError):
        # In a session of its own, Ctrl-C does not reach it.
        return start_child(
            [sys.executable, "-P", "-c", code],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,
        )
    return None


class HelperProcesses:
    """This starts a process for each thread that calls at the same time."""

    def __init__(self) -> None:
        self._idle: deque[Any] = deque()
        self._started: list[Any] = []

    def call(self, function: Callable[..., Value], *args: Any) -> Value:
        """Return `function(*args)`, computed in a helper if possible. Raise `HelperDied` if the helper crashes."""
        try:
            process = self._idle.pop()
        except IndexError:
            process = None
        if process is None and (process := self._start()) is None:
            return function(*args)
        try:
            pickle.dump(pickle.dumps((function, args)), process.stdin)
            process.stdin.flush()
            succeeded, value = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            raise HelperDied from error
        self._idle.append(process)
        # Whatever went wrong there, such as a plugin that cannot be imported, either works here or raises here.
        return value if succeeded else function(*args)

    def _start(self) -> Any:
        if (process := start_python(f"from {__name__} import serve; serve()")) is None:
            return None
        self._started.append(process)
        return process if process.stdout.read(1) == b"!" else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._started:
            process.kill()
            with contextlib.suppress(OSError), process:
                pass


def serve() -> None:
    """Answer the parent's calls until its pipe closes. This is the main function of a helper."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not get into the answers.
    with contextlib.suppress(EOFError, BrokenPipeError):
        answers.write(b"!")
        while True:
            answers.flush()
            request = pickle.load(sys.stdin.buffer)
            try:
                function, args = pickle.loads(request)
                answer = pickle.dumps((True, function(*args)))
            except Exception:
                answer = pickle.dumps((False, None))
            answers.write(answer)
    os._exit(0)
