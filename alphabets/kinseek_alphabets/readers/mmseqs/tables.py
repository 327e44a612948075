"""A database's index, `.lookup`, `.source` and `_mapping` are text tables whose lines start with a key.

They are sorted by it, so a line is found by bisection in the mapped text, and no table has to fit the memory.
"""

import mmap
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kinseek import InputError
from kinseek.jit import Array, kernel
from kinseek.plugin import Texts
from kinseek_alphabets.readers.mmseqs.temporary import temporary_file

ABSENT = -1
_BLOCK_BYTES, _SORTED_AT_ONCE = 1 << 20, 1 << 16
_TAB, _NEWLINE, _RETURN, _SPACE, _ZERO = b"\t\n\r 0"
_MOST_DIGITS = 18


def stretches(data: Array, starts: Array, stops: Array) -> Texts:
    """Return a copy of these stretches of the bytes."""
    return Texts(data, np.column_stack([starts, stops]).ravel()).take(2 * np.arange(len(starts)))


class KeyedTable:
    """A line is given by the position of its first byte."""

    def __init__(self, path: str, database: str, splits_at_spaces: bool = False) -> None:
        """Fields end at a tab, or with `splits_at_spaces` at any run of tabs and spaces."""
        self.path, self._splits_at_spaces = path, splits_at_spaces
        try:
            with Path(path).open("rb") as file:
                self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except (OSError, ValueError) as error:
            raise InputError(f"{database}: looks like an MMseqs2 database, but {path} is missing or empty") from error
        self._text = np.frombuffer(self._map, np.uint8)
        self.line_count, is_sorted, last = 0, True, 0
        for lines in self.blocks():
            keys = self.numbers(lines, 0)
            is_sorted &= bool((np.diff(keys, prepend=last) >= 0).all())
            self.line_count, last = self.line_count + len(keys), keys[-1]
        if not is_sorted:
            self._sort()

    def _sort(self) -> None:
        """Put a sorted copy in a nameless file in place of the text. This takes 32 bytes of memory a line."""
        starts = np.concatenate(list(self.blocks()))
        order = np.argsort(np.concatenate([self.numbers(lines, 0) for lines in self.blocks()]), kind="stable")
        with temporary_file() as file:
            for some in np.array_split(order, len(order) // _SORTED_AT_ONCE + 1):
                stops = np.where(some + 1 < len(starts), starts[(some + 1) % len(starts)], len(self._text))
                file.writelines(
                    line.rstrip(b"\r\n") + b"\n" for line in stretches(self._text, starts[some], stops).raw()
                )
            file.flush()
            self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._text = np.frombuffer(self._map, np.uint8)

    def blocks(self) -> Iterator[Array]:
        """Yield all lines that are not blank, by rising key."""
        for start in range(0, len(self._text), _BLOCK_BYTES):
            ends = np.flatnonzero(self._text[start : min(start + _BLOCK_BYTES, len(self._text) - 1)] == _NEWLINE)
            lines = np.append(ends[:0] if start else 0, start + ends + 1)
            if len(lines := lines[self._text[lines] > _RETURN]):
                yield lines
            self.release()

    def release(self) -> None:
        """Give back the pages that have been read."""
        self._map.madvise(mmap.MADV_DONTNEED)

    def find(self, keys: Array) -> Array:
        """Return the line of each key, or ABSENT."""
        lines = np.empty(len(keys), np.int64)
        _find_lines(self._text, keys, lines)
        return lines

    def numbers(self, lines: Array, column: int, empty: int = ABSENT) -> Array:
        """Return a column of whole numbers, with ABSENT for such lines. An empty field needs a value for `empty`."""
        bounds, values = self._fields(lines, column)
        values[bounds[:, 0] == bounds[:, 1]] = empty
        if (wrong := (values == ABSENT) & (lines != ABSENT)).any():
            number = np.count_nonzero(self._text[: lines[wrong][0]] == _NEWLINE) + 1
            text = self._text[slice(*bounds[wrong][0])].tobytes()[:40].decode(errors="replace")
            raise InputError(
                f"{self.path}: is damaged: line {number} has {text!r} for the number in column {column + 1}"
            )
        return values

    def texts(self, lines: Array, column: int) -> list[str]:
        """Return a column of text, which is empty for ABSENT lines."""
        return [text.decode(errors="replace") for text in self.column(lines, column).raw()]

    def column(self, lines: Array, column: int) -> Texts:
        return stretches(self._text, *self._fields(lines, column)[0].T)

    def _fields(self, lines: Array, column: int) -> tuple[Array, Array]:
        bounds, values = np.zeros((len(lines), 2), np.int64), np.full(len(lines), ABSENT)
        read = _read_words if self._splits_at_spaces else _read_fields
        read(self._text, lines, column, bounds, values)
        return bounds, values


def _number_at(text: Array, start: int) -> int:
    value, at = 0, start
    while at < len(text) and at - start < _MOST_DIGITS and 0 <= text[at] - _ZERO <= 9:
        value, at = 10 * value + text[at] - _ZERO, at + 1
    return value if at > start and (at == len(text) or text[at] <= _SPACE) else ABSENT


def _next_line(text: Array, at: int) -> int:
    """Return the first line that starts at or after a position."""
    while at < len(text) and ((at and text[at - 1] != _NEWLINE) or text[at] <= _RETURN):
        at += 1
    return at


@kernel
def _find_lines(text: Array, keys: Array, lines: Array) -> None:
    line = 0
    for index in range(len(keys)):
        line = _next_line(text, line + 1)  # Keys mostly come in order.
        if _number_at(text, line) != keys[index]:
            low, high = 0, len(text)
            while low < high:
                middle = (low + high) // 2
                line = _next_line(text, middle)
                if line < len(text) and _number_at(text, line) < keys[index]:
                    low = middle + 1
                else:
                    high = middle
            line = _next_line(text, low)
        lines[index] = line if line < len(text) and _number_at(text, line) == keys[index] else ABSENT


@kernel
def _read_fields(text: Array, lines: Array, column: int, bounds: Array, values: Array) -> None:
    for index in range(len(lines)):
        at, field = lines[index], 0
        if at == ABSENT:
            continue
        while at < len(text) and field < column and text[at] != _NEWLINE:
            at, field = at + 1, field + (text[at] == _TAB)
        start = at
        while at < len(text) and text[at] > _RETURN:
            at += 1
        bounds[2 * index], bounds[2 * index + 1], values[index] = start, at, _number_at(text, start)


@kernel
def _read_words(text: Array, lines: Array, column: int, bounds: Array, values: Array) -> None:
    for index in range(len(lines)):
        start = at = lines[index]
        if at == ABSENT:
            continue
        for _ in range(column + 1):
            while at < len(text) and text[at] <= _SPACE and text[at] != _NEWLINE:
                at += 1
            start = at
            while at < len(text) and text[at] > _SPACE:
                at += 1
        bounds[2 * index], bounds[2 * index + 1], values[index] = start, at, _number_at(text, start)
