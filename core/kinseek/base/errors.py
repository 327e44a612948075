"""These are the errors that a user can cause. Each message is one line that names the place and the cause."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any


class KinseekError(Exception):
    """Every error that kinseek reports without a traceback derives from this class."""


class InputError(KinseekError, ValueError):
    """An input file or record cannot be read."""


class NoRecordsError(InputError):
    """A file holds nothing to read. In a folder, an archive or a list, it is skipped with a warning."""


class DatabaseError(InputError):
    """A database is damaged, too new, or made for something else."""


class OptionError(KinseekError, ValueError):
    """An option is unknown, out of range, or at odds with another."""


class OutputError(KinseekError, OSError):
    """A result cannot be written."""


class PluginError(KinseekError, RuntimeError):
    """A plugin is missing, cannot run here, or breaks its interface."""


def error_reason(error: BaseException) -> str:
    """Return the cause of another library's error, on one line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()) or type(error).__name__


@contextlib.contextmanager
def starting_thread() -> Iterator[None]:
    """Raise `OptionError` if the system refuses the thread that the `with` block starts."""
    try:
        yield
    except RuntimeError as error:
        if "start new thread" not in str(error):
            raise
        cause = "the limit on processes or on virtual memory (ulimit -u, -v) allows no more threads"
        raise OptionError(f"{cause}; raise it, or lower --threads") from error


def import_optional(module: str, extra: str) -> Any:
    """Import an optional dependency, or raise `OptionError` with the name of the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise OptionError(f"this needs {module.partition('.')[0]}; install kinseek with the extra {extra}") from error
