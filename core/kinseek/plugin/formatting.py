"""These functions write columns as tab-separated lines, exactly as Python's `%` would, but many times faster."""

import math
import re
from collections.abc import Sequence
from itertools import chain
from typing import Any, BinaryIO

import numpy as np

from kinseek.base.buffers import write_buffer
from kinseek.jit import Array, kernel
from kinseek.plugin.records import Texts

FEW_ROWS = 1000
"""Python formats this many rows in less time than it takes to load a kernel."""
_SEPARATOR = re.compile(r"[\t\n\r]")
_NUMBER_FORMAT = re.compile(r"%\.([0-6])([fEe])")
_LARGEST = 1e15
"""Below this, a float64 can lie halfway between two integers."""
_DOUBT = 1e-5
"""The rounding errors of scaling a mantissa are well within this."""
_SPLITTER = 2.0**27 + 1
_UNSURE = -(1 << 63)
_NUMBER_BYTES = 24
_TEXT = -1
_TAB, _NEWLINE, _RETURN, _SPACE, _MINUS, _PLUS, _POINT, _ZERO = b"\t\n\r -+.0"


def format_rows(columns: Sequence[Array | Texts], formats: Sequence[str]) -> bytes:
    """Return a line for each row, with each column in its `%` format. Tabs and line ends in texts become spaces."""
    return bytes(_lines(columns, formats))


def write_rows(stream: BinaryIO, columns: Sequence[Array | Texts], formats: Sequence[str]) -> None:
    """Write what `format_rows` returns, without copying it."""
    write_buffer(stream, _lines(columns, formats))


def format_rows_plainly(columns: Sequence[Array | Texts], formats: Sequence[str]) -> bytes:
    lists = list(map(_values, columns))
    line = "\t".join(formats) + "\n"
    return (line * len(columns[0]) % tuple(chain.from_iterable(zip(*lists, strict=True)))).encode()


def _values(column: Array | Texts) -> list[Any]:
    if isinstance(column, Texts):
        values = [text.decode() for text in column.raw()]
    else:
        values = column.tolist()
        if column.dtype.kind not in "OU":
            return values
    return [_SEPARATOR.sub(" ", text) for text in values] if _SEPARATOR.search("".join(values)) else values


def _lines(columns: Sequence[Array | Texts], formats: Sequence[str]) -> bytes | memoryview:
    row_count = len(columns[0])
    if row_count < FEW_ROWS:
        return format_rows_plainly(columns, formats)
    cells, styles = np.empty((len(columns), 2, row_count), np.int64), np.zeros((len(columns), 2), np.int64)
    texts, text_size = [np.zeros(0, np.uint8)], 0
    for column, form, own_cells, style in zip(columns, formats, cells, styles, strict=True):
        if isinstance(column, Texts) or not _fill_with_numbers(column, form, own_cells, style):
            data, starts, stops = _as_text(column, form)
            np.add(starts, text_size, out=own_cells[0])
            np.add(stops, text_size, out=own_cells[1])
            style[0] = _TEXT
            texts.append(data)
            text_size += len(data)
    out = np.empty(text_size + row_count * len(columns) * _NUMBER_BYTES, np.uint8)
    size = _write_rows(cells, styles, np.concatenate(texts), out)
    return out[:size].data.toreadonly()


def _as_text(column: Array | Texts, form: str) -> tuple[Array, Array, Array]:
    """Return the bytes of the column's values, and where each starts and stops."""
    if isinstance(column, Texts) and form == "%s":
        return column.data, column.offsets[:-1], column.offsets[1:]
    lines = b""
    if not isinstance(column, Texts) and column.dtype == object and form == "%s":
        lines = ("\n".join(column.tolist()) + "\n").encode()
    stops = np.flatnonzero(np.frombuffer(lines, np.uint8) == _NEWLINE)
    if len(stops) != len(column):
        lines = format_rows_plainly([column], [form])
        stops = np.flatnonzero(np.frombuffer(lines, np.uint8) == _NEWLINE)
    return np.frombuffer(lines, np.uint8), np.append(0, stops[:-1] + 1), stops


def _fill_with_numbers(column: Array, form: str, cells: Array, style: Array) -> bool:
    """Fill in the printed digits of each number as an integer, and its exponent. Return False if only Python can."""
    if column.dtype.kind == "i" and form == "%s":
        cells[0] = column
        return column.min() > _UNSURE
    if column.dtype.kind != "f" or not (match := _NUMBER_FORMAT.fullmatch(form)):
        return False
    values, decimals, has_exponent = np.ascontiguousarray(column, np.float64), int(match[1]), match[2] != "f"
    style[:] = decimals, ord(match[2]) * has_exponent
    unsure = _round(values, float(10**decimals), has_exponent, cells[0], cells[1])
    for row in np.flatnonzero(cells[0] == _UNSURE).tolist() if unsure > 0 else ():
        mantissa, _, exponent = (form % values[row]).lower().partition("e")
        cells[:, row] = int(mantissa.replace(".", "")), int(exponent)
    return unsure >= 0


def _rounded_product(size: float, scale: float) -> int:
    """Return the exact product rounded to the nearest integer, or the even one of two. `scale` has under 27 bits."""
    product = size * scale
    below = int(product)
    if product - below != 0.5:
        return below + (product - below > 0.5)
    # Dekker's splitting gives two exact partial products, which tell on which side the true one lies.
    high = size * _SPLITTER - (size * _SPLITTER - size)
    error = (high * scale - product) + (size - high) * scale
    return below + (error > 0 or (error == 0 and below % 2 == 1))


def _mantissa_digits(size: float, exponent: int, scale: float) -> int:
    scaled = size * math.exp(-exponent * math.log(10)) * scale
    digits = int(scaled + 0.5)
    is_sure = abs(scaled - digits) < 0.5 - _DOUBT and scale < digits < 10 * scale
    return digits if is_sure else _UNSURE


@kernel
def _round(values: Array, scale: float, has_exponent: int, digits: Array, exponents: Array) -> int:
    """Return how many numbers got `_UNSURE`, or -1 if one has no digits of this kind, such as infinity or -0."""
    unsure = 0
    for row in range(len(values)):
        size, number, exponent = abs(values[row]), 0, 0
        if not size < (math.inf if has_exponent else _LARGEST / scale):
            return -1
        if not has_exponent:
            number = _rounded_product(size, scale)
        elif 1e-300 < size < 1e300:
            exponent = math.floor(math.log10(size))
            number = _mantissa_digits(size, exponent, scale)
        elif size:
            number = _UNSURE
        is_negative = math.copysign(1.0, values[row]) < 0
        if is_negative and number == 0:
            return -1
        digits[row] = -number if is_negative and number != _UNSURE else number
        exponents[row] = exponent
        unsure += number == _UNSURE
    return unsure


def write_number(number: int, decimals: int, least_digits: int, out: Array, at: int) -> int:
    count, rest = 1, number
    while rest >= 10:
        count, rest = count + 1, rest // 10
    count = max(count, least_digits)
    stop = place = at + count + (decimals > 0)
    for digit in range(count):
        place -= 1
        if digit == decimals and decimals:
            out[place] = _POINT
            place -= 1
        out[place] = _ZERO + number % 10
        number //= 10
    return stop


def _write_text(text: Array, out: Array) -> int:
    for at in range(len(text)):
        is_separator = (text[at] == _TAB) | (text[at] == _NEWLINE) | (text[at] == _RETURN)
        out[at] = _SPACE if is_separator else text[at]
    return len(text)


@kernel
def _write_rows(cells: Array, styles: Array, texts: Array, out: Array) -> int:
    """Write the lines, and return their size.

    A column's style is its decimals or `_TEXT`, and the letter before its exponent or 0. Its two rows of `cells` have
    the digits and exponents of numbers, or the starts and stops in `texts`.
    """
    columns, at = len(styles) // 2, 0
    rows = len(cells) // (2 * columns)
    for row in range(rows):
        for column in range(columns):
            decimals, letter = styles[2 * column], styles[2 * column + 1]
            first, second = 2 * column * rows + row, (2 * column + 1) * rows + row
            if decimals == _TEXT:
                at += _write_text(texts[cells[first] : cells[second]], out[at:])
            else:
                out[at] = _MINUS
                at = write_number(abs(cells[first]), decimals, decimals + 1, out, at + (cells[first] < 0))
                if letter:
                    out[at], out[at + 1] = letter, _MINUS if cells[second] < 0 else _PLUS
                    at = write_number(abs(cells[second]), 0, 2, out, at + 2)
            out[at] = _TAB if column < columns - 1 else _NEWLINE
            at += 1
    return at
