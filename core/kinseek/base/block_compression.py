"""A `BlockCompressor` compresses a stream on several threads, as pigz, pbzip2 and pzstd do."""

import io
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, BinaryIO

from xopen import xopen

from kinseek.base.buffers import unchanging
from kinseek.base.errors import starting_thread

BLOCK_BYTES = 1 << 22
_EMPTY_ZSTD_FRAME = bytes.fromhex("28b52ffd2000010000")
"""Python writes no frame for no content, and yet refuses to read a file without one."""


class _KeptOpen(io.BytesIO):
    def close(self) -> None:
        pass


def _compressed(parts: list[memoryview], format: str) -> bytes:
    with xopen(packed := _KeptOpen(), "wb", threads=0, format=format) as stream:
        stream.write(b"".join(parts))
    return packed.getvalue() or _EMPTY_ZSTD_FRAME


class BlockCompressor(io.RawIOBase):
    """Each block becomes a whole gzip member, or a stream or frame of the other formats, which readers join.

    The blocks have a fixed size, so the file depends neither on the threads nor on how the content was written.
    """

    def __init__(self, file: BinaryIO, format: str, threads: int) -> None:
        self._file, self._format, self._threads = file, format, threads
        self._pool = ThreadPoolExecutor(threads, "kinseek-compressing")
        self._under_way: deque[Future[bytes]] = deque()
        self._parts: list[memoryview] = []
        self._room = BLOCK_BYTES

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        rest = whole = unchanging(data)
        while len(rest) > self._room:
            self._parts.append(rest[: self._room])
            rest = rest[self._room :]
            self._end_block()
        self._parts.append(rest)
        self._room -= len(rest)
        return len(whole)

    def _end_block(self) -> None:
        parts, self._parts, self._room = self._parts, [], BLOCK_BYTES
        if self._threads == 1:
            self._file.write(_compressed(parts, self._format))
            return
        with starting_thread():
            self._under_way.append(self._pool.submit(_compressed, parts, self._format))
        while self._under_way and (self._under_way[0].done() or len(self._under_way) > self._threads):
            self._file.write(self._under_way.popleft().result())

    def finish(self) -> None:
        """Write all that is left."""
        last = _compressed(self._parts, self._format)
        while self._under_way:
            self._file.write(self._under_way.popleft().result())
        self._file.write(last)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        super().close()
