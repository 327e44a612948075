"""Tables of text with up to billions of lines, split by kernels and streamed in blocks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kinseek.errors import InputError
from kinseek.io.sources import ByteSource
from kinseek.io.spans import Spans
from kinseek.jit import Array, kernel

BLOCK_BYTES = 1 << 22
LONGEST_LINE = 1 << 24
BLANKS = ord(" ")
"""As a separator, any run of spaces and tabs."""
_TAB, _NEWLINE, _ZERO, _QUOTE = b'\t\n0"'
_TENTH_OF_LARGEST = (1 << 63) // 10


@dataclass(frozen=True, eq=False)
class Rows:
    """A block's lines, but for blank ones. Fields have no blanks around them, and those that a line lacks are empty."""

    source: str
    data: Array
    lines: Array
    """Each row's line number."""
    bounds: Array
    """By row and column, where the field starts and stops."""

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, chosen: Array) -> "Rows":
        return replace(self, lines=self.lines[chosen], bounds=self.bounds[chosen])

    def column(self, index: int) -> Spans:
        return Spans(self.data, *np.ascontiguousarray(self.bounds[:, index].T))

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.source}, line {self.lines[row]}: {cause}")

    def text(self, row: int, index: int) -> str:
        return self.data[slice(*self.bounds[row, index])].tobytes().decode(errors="replace")

    def require(self, holds: Array, index: int, what: str) -> None:
        if not holds.all():
            row = int(holds.argmin())
            raise self.error(row, f"column {index + 1} is {self.text(row, index)[:40]!r}, but must be {what}")

    def integers(self, index: int, what: str) -> Array:
        values = np.empty(len(self), np.int64)
        _parse_integers(self.column(index), values)
        self.require(values >= 0, index, what)
        return values

    def floats(self, index: int, what: str) -> Array:
        values = np.array(list(map(_float_or_nan, self.column(index).texts().raw())))
        self.require(~np.isnan(values), index, what)
        return values


def _float_or_nan(text: bytes) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def first_fields(source: ByteSource) -> tuple[int, list[str]]:
    """The separator of the first line that is no comment, and that line's fields."""
    lines = source.peek().decode(errors="replace").splitlines()
    line = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    separator = "\t" if "\t" in line.strip() else "," if "," in line and " " not in line.replace(", ", "") else " "
    fields = line.split(separator if separator != " " else None)
    return ord(separator), [field.strip().strip('"') for field in fields]


def read_rows(
    source: ByteSource, separator: int, columns: int, comments: bool = True, quotes: bool = True
) -> Iterator[Rows]:
    """The first `columns` fields of each line. With `comments`, lines that start with # are left out. With `quotes`,
    a field loses those around it, as R writes them."""
    rest, line = b"", 1
    while (fresh := source.read(BLOCK_BYTES)) or rest:
        text = rest + (fresh or b"\n")
        cut = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        text, rest = text[:cut], text[cut:]
        if len(rest) > LONGEST_LINE:
            raise InputError(f"{source.name}, line {line}: is over the limit of {LONGEST_LINE >> 20} MB")
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if (nul := text.find(0)) >= 0:
            raise InputError(
                f"{source.name}, line {line + text.count(_NEWLINE, 0, nul)}: holds a NUL byte, and so is no text"
            )
        data, count = np.frombuffer(text, np.uint8), text.count(_NEWLINE)
        lines, bounds = np.empty(count, np.int64), np.zeros((count, columns, 2), np.int64)
        filled = _split(data, separator, columns, ord("#") if comments else -1, quotes, lines, bounds)
        if filled:
            yield Rows(source.name, data, lines[:filled] + line, bounds[:filled])
        line += count


def _is_blank(byte: int) -> bool:
    return (byte == BLANKS) | (byte == _TAB)


@kernel
def _split(data: Array, separator: int, columns: int, comment: int, quotes: bool, lines: Array, bounds: Array) -> int:
    row = at = 0
    for line in range(len(lines)):
        end, filled = at, False
        while data[end] != _NEWLINE:
            end, filled = end + 1, filled or not _is_blank(data[end])
        if filled and data[at] != comment:
            for field in range(row * columns, (row + 1) * columns):
                while at < end and _is_blank(data[at]) and (separator == BLANKS or data[at] != separator):
                    at += 1
                start = stop = min(at, end)
                while at < end and data[at] != separator and not (separator == BLANKS and data[at] == _TAB):
                    at, stop = at + 1, stop if _is_blank(data[at]) else at + 1
                if quotes and stop - start > 1 and data[start] == data[stop - 1] == _QUOTE:
                    start, stop = start + 1, stop - 1
                bounds[2 * field], bounds[2 * field + 1], at = start, stop, at + 1
            lines[row], row = line, row + 1
        at = end + 1
    return row


@kernel
def _parse_integers(spans: Spans, values: Array) -> None:
    """Negative for anything but the digits of a number below 2^63."""
    for row in range(len(values)):
        value = 0 if spans.starts[row] < spans.stops[row] else -1
        for at in range(spans.starts[row], spans.stops[row]):
            digit = spans.data[at] - _ZERO
            value = value * 10 + digit if 0 <= digit <= 9 and 0 <= value <= _TENTH_OF_LARGEST else -1
        values[row] = value
