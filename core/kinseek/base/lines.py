"""Text is read in blocks of lines, so that no line can fill the memory."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from kinseek.base.errors import InputError

LONGEST_LINE = 1 << 24
"""A line may have this many bytes, and so may a header, or whatever else a record has beside its residues."""


class _Stream(Protocol):
    name: str

    def read(self, size: int = -1) -> bytes: ...


def numbered_blocks(source: _Stream, size: int = 1 << 21, *, whole_lines: bool = True) -> Iterator[tuple[int, bytes]]:
    """Yield the text in blocks of about `size` bytes, each with the number of its first line.

    All line ends become line feeds, and each block ends with one. A line over `LONGEST_LINE` raises `InputError`.
    Without `whole_lines`, a line that is longer than a block comes in pieces instead, and may have any length. Such
    a piece has no line feed, and the next block goes on with its line.
    """
    number, unfinished, unfinished_bytes = 1, list[bytes](), 0
    for piece in _pieces(source, size):
        ends_line = piece.endswith(b"\n")
        if whole_lines:
            unfinished_bytes += piece.find(b"\n") if ends_line else len(piece)
            if unfinished_bytes > LONGEST_LINE:
                raise InputError(f"{source.name}, line {number}: is over the limit of {LONGEST_LINE >> 20} MB")
        unfinished.append(piece)
        if ends_line or not whole_lines:
            yield number, b"".join(unfinished)
            number += count_lines(piece)
            unfinished, unfinished_bytes = [], 0


def count_lines(text: bytes) -> int:
    """Count the line feeds. NumPy does that several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _pieces(source: _Stream, size: int) -> Iterator[bytes]:
    """Yield text that ends with a line feed, or else has none. The last piece has one."""
    rest, is_inside_line = b"", False
    while fresh := source.read(size):
        text = rest + fresh
        # A carriage return at the very end may be the first half of a line end.
        cut = text.rfind(b"\n") + 1
        cut = max(cut, text.rfind(b"\r", cut, -1) + 1)
        if not cut and len(fresh) == size:
            cut = len(text) - 1
        piece, rest = text[:cut], text[cut:]
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if piece:
            is_inside_line = not piece.endswith(b"\n")
            yield piece
    last = rest.rstrip(b"\r\x1a")  # DOS ends a file with Ctrl-Z.
    if last or is_inside_line:
        yield last + b"\n"
