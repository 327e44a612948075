"""Text tables with up to billions of lines are split by kernels, and streamed in blocks."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kinseek.base.byte_sources import ByteSource
from kinseek.base.errors import InputError
from kinseek.base.lines import LONGEST_LINE, count_lines, numbered_blocks
from kinseek.io.spans import Spans
from kinseek.jit import Array, kernel

BLOCK_BYTES = 1 << 22
_MOST_FIELDS = 1 << 21
"""A block has no more fields than this, however short its lines or many its columns."""
BLANKS = ord(" ")
"""As a separator, this stands for any run of spaces and tabs."""
_TAB, _NEWLINE, _ZERO, _QUOTE = b'\t\n0"'
_TENTH_OF_LARGEST = (1 << 63) // 10
_SAMPLE_LINES = 50
MISSING = {b"", b"na", b"n/a", b"#n/a", b"<na>", b"nan", b"none", b"null", b"-", b"\\n"}
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")
_ROW = re.compile(rb'(?:(?<![^\n\t,;])"(?:[^"\t]++|"")*+"(?![^\n\t,;])|[^\n"]++|")++')
"""A quoted cell may have line breaks. It has no tab, so that stray quotes cannot join the rows of a program's table."""
_THOUSANDS = re.compile(rb"[1-9]\d{0,2}[.,]000")


@dataclass(frozen=True, eq=False)
class Rows:
    """These are the lines of one block, without the blank ones. Fields are stripped, and missing fields are empty."""

    source: str
    data: Array
    lines: Array
    """This has each row's line number."""
    bounds: Array
    """This has the shape (rows, columns, 2), and gives where each field starts and stops in `data`."""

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
        """Raise `InputError` at the first row for which `holds` is false, saying that the column must be `what`."""
        if not holds.all():
            row = int(holds.argmin())
            raise self.error(row, f"column {index + 1} is {self.text(row, index)[:40]!r}, but must be {what}")

    def integers_or_negative(self, index: int) -> Array:
        """Parse the fields that are nothing but digits. All others give a negative value."""
        values = np.empty(len(self), np.int64)
        _parse_integers(self.column(index), values)
        return values

    def integers(self, index: int, what: str) -> Array:
        values = self.integers_or_negative(index)
        self.require(values >= 0, index, what)
        return values

    def optional_integers(self, index: int, what: str) -> Array:
        """Parse a column like `integers`, but as data frames write it: also as 12.0 or 1e+05, and NA as 0."""
        values, column = self.integers_or_negative(index), self.column(index)
        if len(odd := np.flatnonzero(values < 0)):
            texts = Spans(column.data, column.starts[odd], column.stops[odd]).texts().raw()
            numbers = np.array(list(map(_optional_number, texts)))
            values[odd] = np.where((numbers == np.floor(numbers)) & (np.abs(numbers) <= 2**53), numbers, -1)
        self.require(values >= 0, index, what)
        return values


def _optional_number(text: bytes) -> float:
    if text.lower() in MISSING:
        return 0
    return np.nan if _THOUSANDS.fullmatch(text) else float_or_nan(text)  # 10,000 is not 10.


def float_or_nan(text: bytes) -> float:
    try:
        return float(text.replace(b",", b"."))
    except ValueError:
        return np.nan


class Layout(NamedTuple):
    """A layout is what the first lines of a table show about it."""

    separator: int
    titles: list[str] | None
    """These are the header's names, in lower case and without punctuation, with an empty one above R's row names."""
    first_line: int
    """This is the number of the line after the header, or 1."""
    sample: list[list[str]]
    """These are the fields of the first rows from there on."""


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def _fields(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    return [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _separator(lines: list[str]) -> str:
    """Choose a tab if the lines have any; or else what best splits them into ids and numbers."""

    def merit(separator: str) -> tuple[int, int]:
        rows = [row for line in lines if len(row := _fields(line, separator)) > 1]
        return sum(any(map(is_number, row)) for row in rows), sum(" " not in "".join(row[:2]) for row in rows)

    return "\t" if any("\t" in line.strip() for line in lines) else max(";, ", key=merit)


def _has_row_names(rows: list[list[str]], titles: int, separator: str) -> bool:
    """Return whether each row has one more field than the header, because R put the row's name first."""

    def has_split_number(row: list[str]) -> bool:
        pairs = (f"{first} {second}" for first, second in pairwise(row))
        return not row[0].isdecimal() and any(re.fullmatch(r"[1-9]\d{0,2} \d{3}", pair) for pair in pairs)

    if not rows or not all(len(row) == titles + 1 and row[-1] for row in rows):
        return False
    return separator not in ", " or not all(map(has_split_number, rows))


def layout_of(source: ByteSource, is_header: Callable[[list[str]], bool] = lambda _: False) -> Layout:
    """Find the separator and the header. That is the first line whose names `is_header` accepts, behind a # or not."""
    head = _with_rows_on_one_line(re.sub(rb"\r\n?", b"\n", source.peek()))
    text = head.decode(errors="replace").replace("\0", "").replace("\r", " ")
    numbered = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    data = [(number, line) for number, line in numbered if not line.startswith("#")][:_SAMPLE_LINES]
    # All ids may start with # too.
    data = data or [(number, line) for number, line in numbered if re.match(r"#[^\s#]", line)][:_SAMPLE_LINES]
    separator = _separator([line for _, line in data])
    rows = [(number, row) for number, line in data if any(row := _fields(line, separator))]
    for number, line in numbered[:_SAMPLE_LINES]:
        # BLAST's and DIAMOND's commented tables list their columns with commas, whatever the separator.
        listed = line.partition("# Fields:")[2]
        names = listed.split(",") if listed else _fields(line.removeprefix("#").lstrip(" "), separator)
        if is_header(titles := [re.sub(r"[^a-z0-9]", "", name.lower()) for name in names]):
            sample = [row for later, row in rows if later > number]
            row_names = _has_row_names(sample, len(titles), separator)
            return Layout(ord(separator), [""] * row_names + titles, number + 1, sample)
    return Layout(ord(separator), None, 1, [row for _, row in rows])


def read_rows(
    source: ByteSource, separator: int, columns: int, comments: bool = True, quotes: bool = True, first_line: int = 1
) -> Iterator[Rows]:
    """Yield the first `columns` fields of each line from `first_line` on, in blocks.

    With `comments`, lines that start with # are left out. With `quotes`, a field may be in quotes, as R and
    spreadsheets write it. Line breaks within them become carriage returns.
    """
    blocks = numbered_blocks(source, BLOCK_BYTES)
    for line, block in blocks:
        if quotes and _QUOTE in block:
            # A block may end within a cell.
            while block.count(_QUOTE) % 2 and len(block) < LONGEST_LINE and (following := next(blocks, None)):
                block += following[1]
            block = _with_rows_on_one_line(block)
        text = block if block.isascii() else _as_utf8(block)
        if (nul := text.find(0)) >= 0:
            raise InputError(
                f"{source.name}, line {line + text.count(_NEWLINE, 0, nul)}: holds a NUL byte, and so is no text"
            )
        for data, count in _parts(text, max(1, _MOST_FIELDS // columns)):
            lines, bounds = np.empty(count, np.int64), np.zeros((count, columns, 2), np.int64)
            filled = _split(data, separator, columns, ord("#") if comments else -1, quotes, lines, bounds)
            if (skipped := np.searchsorted(lines[:filled], first_line - line)) < filled:
                yield Rows(source.name, data, lines[skipped:filled] + line, bounds[skipped:filled])
            line += count


def _with_rows_on_one_line(text: bytes) -> bytes:
    """Turn the line feeds within quoted cells into carriage returns. Blank lines keep the numbers of later lines."""
    data = np.frombuffer(text, np.uint8)
    quotes_before = np.searchsorted(np.flatnonzero(data == _QUOTE), np.flatnonzero(data == _NEWLINE))
    if not (quotes_before % 2).any():
        return text
    return _ROW.sub(lambda row: row[0].replace(b"\n", b"\r") + b"\n" * row[0].count(b"\n"), text)


def _parts(text: bytes, most_lines: int) -> Iterator[tuple[Array, int]]:
    """Yield the text in parts of at most so many lines, each with the number that it has."""
    data, count = np.frombuffer(text, np.uint8), count_lines(text)
    if count <= most_lines:
        yield data, count
        return
    cuts = np.flatnonzero(data == _NEWLINE)[most_lines - 1 : -1 : most_lines] + 1
    for index, part in enumerate(np.split(data, cuts)):
        yield part, min(most_lines, count - index * most_lines)


def _as_utf8(text: bytes) -> bytes:
    """Treat Latin-1 and no-break spaces as they are treated in the headers of FASTA, so that the ids match."""

    def converted(line: bytes) -> bytes:
        try:
            return line.decode().encode()
        except UnicodeDecodeError:
            return line.decode("latin-1").encode()

    text = text if converted(text) == text else b"\n".join(map(converted, text.split(b"\n")))
    return text.replace("\u00a0".encode(), b" ")


def _is_blank(byte: int) -> bool:
    return (byte == BLANKS) | (byte == _TAB)


@kernel
def _split(data: Array, separator: int, columns: int, comment: int, quotes: bool, lines: Array, bounds: Array) -> int:
    """Write each row's line and the bounds of its fields, and return the number of rows."""
    row = at = 0
    for line in range(len(lines)):
        end, filled = at, False
        while data[end] != _NEWLINE:
            end, filled = end + 1, filled or not (_is_blank(data[end]) or data[end] == separator)
        if filled and data[at] != comment:
            for field in range(row * columns, (row + 1) * columns):
                while at < end and _is_blank(data[at]) and (separator == BLANKS or data[at] != separator):
                    at += 1
                start = stop = min(at, end)
                if quotes and at < end and data[at] == _QUOTE:  # Separators do not count up to the closing quote.
                    closing = at + 1
                    while closing < end and (data[closing] != _QUOTE or data[closing + 1] == _QUOTE):
                        closing += 1 + (data[closing] == _QUOTE)
                    at = closing if closing < end else at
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
    """Parse each span as a number below 2^63. Anything but its digits gives a negative value."""
    for row in range(len(values)):
        value = 0 if spans.starts[row] < spans.stops[row] else -1
        for at in range(spans.starts[row], spans.stops[row]):
            digit = spans.data[at] - _ZERO
            value = value * 10 + digit if 0 <= digit <= 9 and 0 <= value <= _TENTH_OF_LARGEST else -1
        values[row] = value
