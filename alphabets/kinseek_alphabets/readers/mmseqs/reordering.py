"""Entries are read by key, but a clustered database stores its members by cluster: one read from the disk for each.

A `ReorderedCopy` avoids that by two passes of long reads. The keys are cut into groups, and the data into chunks, each
of which fits the memory. The first pass copies each chunk with its entries sorted by group. The second loads a group
when it is asked for, as one piece of each chunk.
"""

import math
import mmap
import os
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Texts, offsets_of
from kinseek_alphabets.readers.mmseqs.tables import stretches
from kinseek_alphabets.readers.mmseqs.temporary import temporary_file

_PIECE_BYTES = 1 << 16
"""Reads of this size keep a disk near its full speed."""
_SMALLEST_GROUP_BYTES = 1 << 21


def group_bytes(data_bytes: int) -> int:
    """Return the size of the groups and of the chunks. It grows with the root of the data: 160 MB for 400 GB."""
    return max(_SMALLEST_GROUP_BYTES, math.isqrt(data_bytes * _PIECE_BYTES))


class _Group(NamedTuple):
    """These are the entries of a run of keys, in the order of the data."""

    starts: Array
    """These are their offsets in the database's own files."""
    entries: Texts


class ReorderedCopy:
    """This is a copy of some entries in a temporary file, which is quick to read by rising key."""

    def __init__(
        self, groups: Iterable[tuple[int, Array, Array]], data_bytes: int, read: Callable[[Array, Array], Texts]
    ) -> None:
        """Each of the `groups` has its first key, and its entries' starts and stops. `read` returns such stretches."""
        self._loaded: tuple[int, _Group] | None = None
        self._list_entries(groups, data_bytes)
        with temporary_file() as file:
            piece_sizes = []
            for entries, sizes in self._chunks(read):
                file.write(entries.data.data)
                piece_sizes.append(sizes)
            file.flush()
            self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)
        self._piece_sizes = np.array(piece_sizes)
        """This has a row for each chunk, and a column for each group."""
        self._piece_starts = offsets_of(self._piece_sizes.ravel())[:-1].reshape(self._piece_sizes.shape)

    def _list_entries(self, groups: Iterable[tuple[int, Array, Array]], data_bytes: int) -> None:
        """List the start and the stop of each entry, by group and then by start."""
        chunk_bytes = group_bytes(data_bytes)
        borders = np.arange(0, data_bytes + chunk_bytes, chunk_bytes)
        first_keys, first_rows, done = [], [], 0
        with temporary_file() as file:
            for first_key, starts, stops in groups:
                order = np.argsort(starts, kind="stable")
                file.write(np.column_stack([starts, stops])[order].tobytes())
                first_keys.append(first_key)
                first_rows.append(done + np.searchsorted(starts[order], borders))
                done += len(order)
            file.flush()
            self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._rows = np.frombuffer(self._map, np.int64).reshape(-1, 2)
        self._first_keys = np.array(first_keys)
        self._first_rows = np.array(first_rows)
        """For each group, this has the first row of each chunk, and then the end of the last."""

    def _chunks(self, read: Callable[[Array, Array], Texts]) -> Iterator[tuple[Texts, Array]]:
        """Yield each chunk's entries by group, and the bytes that each group has among them."""
        for firsts, ends in zip(self._first_rows.T[:-1], self._first_rows.T[1:], strict=True):
            rows = np.concatenate([self._rows[first:end] for first, end in zip(firsts, ends, strict=True)])
            self._map.madvise(mmap.MADV_DONTNEED)
            if len(rows):
                entries = read(rows[:, 0], rows[:, 1])
                yield entries, np.diff(entries.offsets[offsets_of(ends - firsts)])

    def _group(self, number: int) -> _Group:
        if not self._loaded or self._loaded[0] != number:
            self._loaded = None  # Two need not fit the memory.
            starts, stops = self._rows[self._first_rows[number, 0] : self._first_rows[number, -1]].T.copy()
            self._map.madvise(mmap.MADV_DONTNEED)
            pieces = zip(self._piece_sizes[:, number].tolist(), self._piece_starts[:, number].tolist(), strict=True)
            data = b"".join([os.pread(self._descriptor, size, start) for size, start in pieces if size])
            self._loaded = number, _Group(starts, Texts(np.frombuffer(data, np.uint8), offsets_of(stops - starts)))
        return self._loaded[1]

    def stretches(self, keys: Array, starts: Array, stops: Array) -> Texts | None:
        """Return these stretches of the data, which begin the entries of these keys, or None if the copy lacks one."""
        numbers = (np.searchsorted(self._first_keys, keys, "right") - 1).clip(0)
        parts = []
        for run in np.split(np.arange(len(keys)), np.flatnonzero(np.diff(numbers)) + 1):
            group = self._group(int(numbers[run[0]]))
            found = np.searchsorted(group.starts, starts[run]).clip(max=len(group.starts) - 1)
            firsts = group.entries.offsets[found]
            ends = firsts + stops[run] - starts[run]
            if (group.starts[found] != starts[run]).any() or (ends > group.entries.offsets[found + 1]).any():
                return None
            parts.append(stretches(group.entries.data, firsts, ends))
        return Texts.join(parts)
