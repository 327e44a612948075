"""These functions split CSV into rows, in memory that does not grow with a cell or a row that never ends.

The `csv` module splits ordinary rows. It holds a row whole, at four bytes a character, so long ones are split here.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from itertools import chain
from typing import Any

from kinseek import InputError
from kinseek.plugin import LONGEST_LINE, Source
from kinseek_alphabets.readers.entry_reader import GrowingSequence, Line, decoded
from kinseek_alphabets.readers.fastx import LF

LONG_ROW_BYTES = 1 << 17
MOST_COLUMNS = 1 << 19
_SPACES = re.compile(rb" +")
_UP_TO_A_LONE_QUOTE = re.compile(rb'(?:[^"]++|"")++')


class _LongRow(Exception):
    pass


class _Place(Enum):
    BEFORE_CELL = auto()
    UNQUOTED = auto()
    QUOTED = auto()
    AFTER_QUOTE = auto()
    """This quote either closes the cell, or at a piece's end, is the first of two that stand for one."""


def split_rows(lines: Iterable[str], separator: str) -> Any:
    csv.field_size_limit((1 << 31) - 1)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def numbered_rows(
    source: Source, lines: Iterator[Line], separator: str, sequence_column: int
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the number of its last line. `lines` are as `line_pieces` gives them."""
    of_row: list[Line] = []

    def of_short_rows() -> Iterator[str]:
        size = 0
        for line in lines:
            text = line[1]
            size = size + len(text) if of_row else len(text)
            of_row.append(line)
            if size > LONG_ROW_BYTES or text[-1] != LF:
                raise _LongRow
            yield decoded(text)

    while True:
        try:
            for row in split_rows(of_short_rows(), separator):
                yield of_row[-1][0], row
                of_row.clear()
            return
        except _LongRow:
            pass
        yield _long_row(source, of_row[0][0], chain(of_row, lines), separator, sequence_column)
        of_row.clear()


def _long_row(
    source: Source, first_line: int, lines: Iterator[Line], separator: str, sequence_column: int
) -> tuple[int, list[str]]:
    place, last_line = f"{source.name}, line {first_line}", first_line
    cells, other_bytes = list[bytearray](), 0
    sequence = GrowingSequence(source, f"at line {first_line}")
    for last_line, column, text in _cell_pieces(lines, separator.encode()):  # noqa: B007
        if column == MOST_COLUMNS:
            raise InputError(f"{place}: has more columns than the limit of {MOST_COLUMNS:,}")
        if column == len(cells):
            cells.append(sequence.text if column == sequence_column else bytearray())
        if column == sequence_column:
            sequence.add(text)
            continue
        cells[column] += text
        other_bytes += len(text)
        if other_bytes > LONGEST_LINE:
            raise InputError(
                f"{place}: the row, apart from its sequence, is over the limit of {LONGEST_LINE >> 20} MB; "
                "is a quote never closed?"
            )
    return last_line, list(map(decoded, cells))


def _cell_pieces(lines: Iterator[Line], separator: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Yield the cells of one row in pieces, each with its line and its column, by the rules of `split_rows`."""
    column, place = 0, _Place.BEFORE_CELL
    for number, text in lines:
        at = 0
        while at < len(text):
            if place is _Place.BEFORE_CELL:
                at += len(_matched(_SPACES, text, at))
                if text.startswith(b'"', at):
                    place, at = _Place.QUOTED, at + 1
                elif at < len(text):
                    place = _Place.UNQUOTED
            elif place is _Place.QUOTED:
                quoted = _matched(_UP_TO_A_LONE_QUOTE, text, at)
                yield number, column, quoted.replace(b'""', b'"')
                at += len(quoted)
                if at < len(text):
                    place, at = _Place.AFTER_QUOTE, at + 1
            elif place is _Place.AFTER_QUOTE:
                place = _Place.UNQUOTED
                if text.startswith(b'"', at):
                    yield number, column, b'"'
                    place, at = _Place.QUOTED, at + 1
            elif (stop := text.find(separator, at)) >= 0:
                yield number, column, text[at:stop]
                place, at, column = _Place.BEFORE_CELL, stop + 1, column + 1
            else:
                yield number, column, text[at:].removesuffix(b"\n")
                if text[-1] == LF:
                    return
                at = len(text)


def _matched(pattern: re.Pattern[bytes], text: bytes, at: int) -> bytes:
    found = pattern.match(text, at)
    return found[0] if found else b""
