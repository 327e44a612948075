"""An alignment's rows are held compressed until it is known which of its columns are kept.

A large alignment is nearly all gaps in insert columns, so this takes about as much memory as its residues do.
"""

from array import array
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from kinseek.jit import Array

CHUNK_BYTES = 1 << 20
_CHUNK_PIECES = 1 << 14
_GAP_LETTERS = b"-._~"
_IS_RESIDUE = bytes(byte not in _GAP_LETTERS for byte in range(256))


def is_residue(letters: Array) -> Array:
    return np.frombuffer(letters.tobytes().translate(_IS_RESIDUE), bool).reshape(letters.shape)


class Rectangle(NamedTuple):
    """This is the same stretch of columns in some rows."""

    rows: Array
    columns: slice
    letters: Array


class PackedRows:
    """Rows may arrive in pieces and in any order, as in an interleaved file."""

    def __init__(self) -> None:
        self.lengths = array("i")
        self._chunks: list[tuple[bytes, bytes]] = []
        self._text = bytearray()
        self._pieces = array("i")
        """This has the row, the first column and the length of each piece of `_text`."""

    @classmethod
    def of(cls, rows: Iterable[bytes]) -> Self:
        packed = cls()
        for row, letters in enumerate(rows):
            packed.add(row, letters)
        return packed

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def width(self) -> int:
        return self.lengths[0]

    def add(self, row: int, letters: bytes) -> None:
        """Append letters to a row. A new row must have the next free index."""
        if row == len(self.lengths):
            self.lengths.append(0)
        if self._pieces and self._pieces[-3] == row:
            self._pieces[-1] += len(letters)
        else:
            self._pieces.extend((row, self.lengths[row], len(letters)))
        self.lengths[row] += len(letters)
        self._text += letters
        if len(self._text) >= CHUNK_BYTES or len(self._pieces) >= 3 * _CHUNK_PIECES:
            from zlib_ng import zlib_ng

            self._chunks.append((zlib_ng.compress(self._text, 2), zlib_ng.compress(self._pieces.tobytes(), 2)))
            self._text, self._pieces = bytearray(), array("i")

    def first_uneven_row(self) -> int | None:
        """Return the first row that is not as long as row 0."""
        uneven = np.flatnonzero(np.frombuffer(self.lengths, np.intc) != self.width)
        return int(uneven[0]) if len(uneven) else None

    def _unpacked_chunks(self) -> Iterator[tuple[bytes, bytes]]:
        for text, pieces in self._chunks:
            from zlib_ng import zlib_ng

            yield zlib_ng.decompress(text), zlib_ng.decompress(pieces)
        yield bytes(self._text), self._pieces.tobytes()

    def rectangles(self) -> Iterator[Rectangle]:
        """Yield all the cells once, in the order in which they came."""
        for text, pieces in self._unpacked_chunks():
            rows, starts, lengths = np.frombuffer(pieces, np.intc).reshape(-1, 3).T
            is_first = np.ones(len(rows), bool)
            is_first[1:] = (starts[1:] != starts[:-1]) | (lengths[1:] != lengths[:-1])
            at = 0
            for first, stop in pairwise([*np.flatnonzero(is_first).tolist(), len(rows)]):
                start, length = int(starts[first]), int(lengths[first])
                letters = np.frombuffer(text, np.uint8, (stop - first) * length, at)
                at += len(letters)
                if length:
                    yield Rectangle(rows[first:stop], slice(start, start + length), letters.reshape(-1, length))

    def head(self, count: int) -> Array:
        """Return the first rows. This and the other methods that give arrays need rows of equal length."""
        cells = np.empty((min(count, len(self)), self.width), np.uint8)
        missing = cells.size
        for rows, columns, letters in self.rectangles():
            wanted = rows < count
            cells[rows[wanted], columns] = letters[wanted]
            missing -= np.count_nonzero(wanted) * letters.shape[1]
            if not missing:
                break
        return cells

    @cached_property
    def residue_counts(self) -> Array:
        """This has the number of rows with a residue in each column."""
        counts = np.zeros(self.width, np.int64)
        for _, columns, letters in self.rectangles():
            counts[columns] += is_residue(letters).sum(axis=0, dtype=np.int32)
        return counts

    def residue_sample(self, step: int) -> Array:
        """Return every so many residues."""
        parts, passed = [np.zeros(0, np.uint8)], 0
        for _, _, letters in self.rectangles():
            residues = np.frombuffer(letters.tobytes().translate(None, _GAP_LETTERS), np.uint8)
            parts.append(residues[-passed % step :: step].copy())
            passed += len(residues)
        return np.concatenate(parts)

    def copy_columns(self, is_kept: Array, cells: Array) -> None:
        """Write the kept columns to `cells`, which has a row for each row."""
        kept_before = np.append(0, np.cumsum(is_kept))
        for rows, columns, letters in self.rectangles():
            cells[rows, kept_before[columns.start] : kept_before[columns.stop]] = letters[:, is_kept[columns]]

    def insertions(self, is_kept: Array) -> Array:
        """Return how many residues each row has between each kept column and the next."""
        kept_so_far = np.cumsum(is_kept)
        counts = np.zeros((len(self), kept_so_far[-1] + 1), np.int32)
        for rows, columns, letters in self.rectangles():
            inserted = is_residue(letters) & ~is_kept[columns]
            places, firsts = np.unique(kept_so_far[columns], return_index=True)
            counts[rows[:, None], places] += np.add.reduceat(inserted, firsts, axis=1, dtype=np.int32)
        return counts[:, 1:-1]
