"""How a command shows its messages and its error."""

import contextlib
import logging
import sys
from typing import Literal


class _Messages(logging.Handler):
    def __init__(self, stream_name: str) -> None:
        super().__init__()
        self._stream_name = stream_name

    def emit(self, record: logging.LogRecord) -> None:
        stream = getattr(sys, self._stream_name)
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        clear_bar = "\r\x1b[K" if stream.isatty() else ""
        with contextlib.suppress(OSError):
            print(f"{clear_bar}kinseek: {prefix}{record.getMessage()}\n", end="", file=stream, flush=True)


def show_messages(stream_name: Literal["stdout", "stderr"], logger: str = "kinseek") -> None:
    log = logging.getLogger(logger)
    log.handlers, log.propagate = [_Messages(stream_name)], False


def print_error(message: str) -> None:
    printable = "".join(character if character.isprintable() else repr(character)[1:-1] for character in message)
    with contextlib.suppress(OSError):  # After SIGHUP, the terminal may be gone.
        print(f"kinseek: error: {printable}", file=sys.stderr, flush=True)
