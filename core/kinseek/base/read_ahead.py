"""A compressed stream can only be unpacked in order, but a thread can do that while another parses it."""

import io
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from kinseek.base.errors import starting_thread

PIECE_BYTES = 1 << 21


class ReadAhead:
    """This reads the next piece of a stream on a thread of its own. Closing waits for that, so give it no pipe."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read, self._piece = read, io.BytesIO()
        # In the job's pool, it would wait in line behind the batches.
        self._thread = ThreadPoolExecutor(1, "kinseek-read")
        with starting_thread():
            self._next: Future[bytes] = self._thread.submit(read, PIECE_BYTES)

    def read(self, size: int) -> bytes:
        """Return up to `size` bytes, and none only at the end. A failure is raised when its turn comes."""
        if data := self._piece.read(size):
            return data
        if piece := self._next.result():
            self._piece, self._next = io.BytesIO(piece), self._thread.submit(self._read, PIECE_BYTES)
        return self._piece.read(size)

    def close(self) -> None:
        self._thread.shutdown()
