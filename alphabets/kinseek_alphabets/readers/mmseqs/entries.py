"""Each part of a database is a data file, with an index of its entries and a file that gives its type."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kinseek import InputError, OutputError
from kinseek.jit import Array
from kinseek.mmseqs import layout
from kinseek.plugin import Texts, offsets_of, split_by_size
from kinseek_alphabets.readers.mmseqs.reordering import ReorderedCopy, group_bytes
from kinseek_alphabets.readers.mmseqs.tables import ABSENT, KeyedTable, stretches

LETTERS = bytes(byte if chr(byte) in "ABCDEFGHIJKLMNOPQRSTUVWXYZ*" else ord("X") for byte in bytes(range(256)).upper())
"""This translates the bytes of a sequence to upper-case letters."""
_FRAME_OVERHEAD = 64
"""A compressed entry takes at most this many bytes more than its content, and one more for every 128 of that."""
_SKIPPED_BYTES = 1 << 10
"""Entries that lie no further apart are read in one go."""
_JUMPS_BEFORE_REORDERING = 1 << 9
_SHORT_READ_BYTES = 1 << 14
_log = logging.getLogger("kinseek")


def _missing(path: str, database: str) -> InputError:
    return InputError(f"{database}: looks like an MMseqs2 database, but {path} is missing or empty")


def type_of(path: str, database: str) -> int:
    with contextlib.suppress(OSError):
        if content := Path(f"{path}.dbtype").read_bytes():
            return int.from_bytes(content[:4], "little")
    raise _missing(f"{path}.dbtype", database)


class Places(NamedTuple):
    """These are some lines of an index. A size counts the closing NUL, even where an entry is compressed or padded."""

    keys: Array
    starts: Array
    sizes: Array


class Entries:
    """This reads the entries of one part. The offsets in its index run on through the data files."""

    def __init__(self, path: str, database: str, wanted: KeyedTable | None = None) -> None:
        """`wanted` has the keys that will be asked for in order, if these are not the part's own."""
        files = layout.data_files(path)
        if absent := [file for file in files if not Path(file).is_file()]:
            raise _missing(absent[0], database)
        # A thread of MMseqs2 that had no work leaves an empty file.
        sizes = {file: Path(file).stat().st_size for file in files}
        self._path, self._files = path, [file for file in sizes if sizes[file]]
        if not self._files:
            raise _missing(path, database)
        self._borders = offsets_of([sizes[file] for file in self._files])
        self.kind = type_of(path, database) if layout.exists(path) else 0
        self.index = KeyedTable(f"{path}.index", database)
        self._wanted = wanted or self.index
        self._jump_count = self._entry_count = self._entry_bytes = 0
        self._may_reorder = True
        self._copy: ReorderedCopy | None = None

    def _places(self, lines: Array) -> Places:
        return Places(*(self.index.numbers(lines, column) for column in range(3)))

    def batches(self, size: int) -> Iterator[Places]:
        """Yield all entries by rising key, about `size` bytes of them at a time."""
        for places in map(self._places, self.index.blocks()):
            yield from map(Places, *(split_by_size(column, places.sizes, size) for column in places))

    def find(self, keys: Array) -> Places:
        if (absent := (lines := self.index.find(keys)) == ABSENT).any():
            raise InputError(f"{self.index.path}: has no entry for the key {keys[absent][0]}")
        places = self._places(lines)
        self.index.release()
        return places

    def damaged(self, key: int) -> InputError:
        return InputError(f"{self._path}: the file is truncated, or its index is damaged, at the key {key}")

    def read(self, places: Places, lengths: Array) -> Texts:
        """Return the first `lengths` bytes of each entry's content."""
        room, is_compressed = self._room_after(places.starts), self.kind & layout.COMPRESSED
        if (bad := (lengths < 0) | (lengths >= places.sizes) | (room < (5 if is_compressed else lengths))).any():
            raise self.damaged(places.keys[bad][0])
        stops = self._stops(places) if is_compressed else places.starts + lengths
        if self._may_reorder and self._is_scattered(places):
            self._reorder(int(places.keys[0]))
        stored = self._copy.stretches(places.keys, places.starts, stops) if self._copy else None
        if stored is None:
            stored = self._read_bytes(places.starts, stops)
        if not is_compressed:
            return stored
        contents = map(self._unpacked, places.keys.tolist(), stored.raw(), lengths.tolist())
        return Texts(np.frombuffer(b"".join(contents), np.uint8), offsets_of(lengths))

    def _files_of(self, starts: Array) -> Array:
        return (np.searchsorted(self._borders, starts, "right") - 1).clip(0, len(self._files) - 1)

    def _room_after(self, starts: Array) -> Array:
        return self._borders[self._files_of(starts) + 1] - starts

    def _stops(self, places: Places) -> Array:
        """Return where each entry ends at the latest."""
        sizes = places.sizes + places.sizes // 128 + _FRAME_OVERHEAD if self.kind & layout.COMPRESSED else places.sizes
        return places.starts + np.minimum(self._room_after(places.starts), sizes)

    def _is_scattered(self, places: Places) -> bool:
        """Count these entries too, and return whether so many lie out of order that a copy would save time."""
        self._entry_count += len(places.keys)
        self._entry_bytes += int(places.sizes.sum())
        if (np.diff(places.starts) < 0).any():
            order = np.argsort(places.starts)
            gaps = np.diff(places.starts[order]) - places.sizes[order][:-1]
            self._jump_count += int(np.count_nonzero(gaps > _SKIPPED_BYTES))
        if self._jump_count < max(_JUMPS_BEFORE_REORDERING, self._entry_count // 8):
            return False
        # The copy is made by long reads, which a small subset of the data would not give.
        bytes_left = (self._wanted.line_count - self._entry_count) * self._entry_bytes // self._entry_count
        return self._entry_bytes < _SHORT_READ_BYTES * self._jump_count and 4 * bytes_left > self._borders[-1]

    def _reorder(self, first_key: int) -> None:
        self._may_reorder = False
        try:
            self._copy = ReorderedCopy(self._groups(first_key), int(self._borders[-1]), self._read_bytes)
        except OutputError as error:
            _log.warning("%s; until then %s is read entry by entry, which is slow", error, self._path)

    def _groups(self, first_key: int) -> Iterator[tuple[int, Array, Array]]:
        """Yield the wanted entries from this key on, as a `ReorderedCopy` takes them."""
        size = group_bytes(int(self._borders[-1]))
        rest = np.zeros((0, 3), np.int64)
        for lines in self._wanted.blocks():
            keys = self._wanted.numbers(lines, 0)
            places = self.find(keys[keys >= first_key])
            if (bad := self._room_after(places.starts) <= 0).any():
                raise self.damaged(places.keys[bad][0])
            rest = np.vstack([rest, np.column_stack([places.keys, places.starts, self._stops(places)])])
            *full, rest = split_by_size(rest, rest[:, 2] - rest[:, 1], size) or [rest]
            yield from ((group[0, 0], group[:, 1], group[:, 2]) for group in full)
        yield rest[0, 0], rest[:, 1], rest[:, 2]

    def _read_bytes(self, starts: Array, stops: Array) -> Texts:
        """Read these stretches. The files are not mapped, as scattered entries would bring in many pages each."""
        files = self._files_of(starts)
        order = np.argsort(starts, kind="stable")
        reached = np.maximum.accumulate(stops[order])
        is_first = np.append(True, (starts[order][1:] > reached[:-1] + _SKIPPED_BYTES) | (np.diff(files[order]) > 0))
        firsts, lasts = order[is_first], np.append(is_first[1:], True)
        sizes, pieces = reached[lasts] - starts[firsts], []
        for number in np.unique(files).tolist():
            here = files[firsts] == number
            try:
                with Path(self._files[number]).open("rb") as file:
                    positions = (starts[firsts][here] - self._borders[number]).tolist()
                    for position, size in zip(positions, sizes[here].tolist(), strict=True):
                        file.seek(position)
                        pieces.append(file.read(size))
            except OSError as error:
                raise InputError(f"{self._files[number]}: {error.strerror}") from error
        shifts = np.empty(len(order), np.int64)
        shifts[order] = (offsets_of(sizes)[:-1] - starts[firsts])[np.cumsum(is_first) - 1]
        if len(data := np.frombuffer(b"".join(pieces), np.uint8)) < sizes.sum():
            raise InputError(f"{self._path}: was shortened while it was read")
        return stretches(data, starts + shifts, stops + shifts)

    def _unpacked(self, key: int, stored: bytes, length: int) -> bytes:
        try:
            content = layout.decompressed(stored)
        except ValueError as error:
            raise self.damaged(key) from error
        if len(content) < length:
            raise self.damaged(key)
        return content[:length]
