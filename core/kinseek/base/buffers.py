"""These let written bytes wait for another thread, without a copy under the GIL."""

import io
from typing import Any, BinaryIO


def unchanging(data: Any) -> memoryview:
    """Return the bytes of a buffer in a form that can be kept. They are copied unless the buffer is read-only."""
    view = memoryview(data)
    return view.cast("B") if view.readonly and view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def write_buffer(stream: BinaryIO, data: bytes | memoryview) -> None:
    """Write the data as they are to Python's own streams, and as `bytes` to others, which may take nothing else."""
    stream.write(data if isinstance(stream, io.IOBase) else bytes(data))


class KeptWrites(io.RawIOBase):
    """A stream that keeps what is written to it, in `parts`."""

    def __init__(self) -> None:
        self.parts: list[memoryview] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self.parts.append(unchanging(data))
        return len(self.parts[-1])
