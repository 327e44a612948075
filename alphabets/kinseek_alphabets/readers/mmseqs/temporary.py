"""What does not fit the memory goes into nameless files in $TMPDIR."""

import contextlib
import os
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from kinseek import OutputError
from kinseek.jit import Array

_LARGEST_IN_MEMORY = 1 << 22
_ZEROS_AT_ONCE = 1 << 20


@contextlib.contextmanager
def temporary_file() -> Iterator[BinaryIO]:
    """Open a nameless file, and raise `OutputError` if it cannot be written. A map of it stays valid afterwards."""
    import tempfile

    try:
        with tempfile.TemporaryFile() as file:
            yield file
    except OSError as error:
        folder = tempfile.tempdir or "$TMPDIR"
        raise OutputError(f"{folder}: cannot write: {error.strerror}; point TMPDIR at a disk with room") from error


def zeros(count: int) -> Array:
    """Return int64 zeros. Many are mapped from a file, so that the system can take their memory back."""
    size = 8 * count
    if size <= _LARGEST_IN_MEMORY:
        return np.zeros(count, np.int64)
    with temporary_file() as file:
        # The room is taken now: in a sparse file, a full disk would end the process with SIGBUS at some later write.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        else:
            file.writelines(bytes(min(_ZEROS_AT_ONCE, size - done)) for done in range(0, size, _ZEROS_AT_ONCE))
            file.flush()
        return np.asarray(np.memmap(file, np.int64, "r+", shape=count))
