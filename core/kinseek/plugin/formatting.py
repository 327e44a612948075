"""These functions write columns as tab-separated lines, exactly as Python's `%` would, but many times faster."""

import re
from collections.abc import Sequence
from itertools import chain

import numpy as np

from kinseek.jit import Array, kernel

FEW_ROWS = 1000
"""Python formats this many rows in less time than it takes to load a kernel."""
_SEPARATOR = re.compile(r"[\t\n\r]")
_NUMBER_FORMAT = re.compile(r"%\.([0-6])([fEe])")
_LARGEST = 1e9
"""Below this, the rounding errors of scaling a number are well within `_DOUBT`."""
_DOUBT = 1e-5
_NUMBER_BYTES = 24
_TEXT = -1
_TAB, _NEWLINE, _MINUS, _PLUS, _POINT, _ZERO = b"\t\n-+.0"


def format_rows(columns: Sequence[Array], formats: Sequence[str]) -> bytes:
    """Return a line for each row, with each column in its `%` format. Tabs and line ends in texts become spaces."""
    if len(columns[0]) < FEW_ROWS:
        return format_rows_plainly(columns, formats)
    numbers, texts = np.zeros((len(columns), 2, len(columns[0])), np.int64), []
    styles, text_size = np.zeros((len(columns), 3), np.int64), 0
    for column, form, style, rows in zip(columns, formats, styles, numbers, strict=True):
        match = _NUMBER_FORMAT.fullmatch(form)
        if column.dtype.kind == "i" and form == "%s" and column.min() > np.iinfo(np.int64).min:
            rows[0] = column
        elif column.dtype.kind == "f" and match and (digits := _digits(column, form, int(match[1]))) is not None:
            rows[:], style[:2] = digits, (int(match[1]), 0 if match[2] == "f" else ord(match[2]))
        else:
            texts.append(_lines(column, form))
            style[:] = _TEXT, 0, text_size
            text_size += len(texts[-1])
    out = np.empty(text_size + len(columns[0]) * (len(columns) - len(texts)) * _NUMBER_BYTES, np.uint8)
    return out[: _write_rows(numbers, styles, np.frombuffer(b"".join(texts), np.uint8), out)].tobytes()


def format_rows_plainly(columns: Sequence[Array], formats: Sequence[str]) -> bytes:
    lists = [column.tolist() for column in columns]
    for index, column in enumerate(columns):
        if column.dtype.kind in "OU" and _SEPARATOR.search("".join(lists[index])):
            lists[index] = [_SEPARATOR.sub(" ", text) for text in lists[index]]
    line = "\t".join(formats) + "\n"
    return (line * len(columns[0]) % tuple(chain.from_iterable(zip(*lists, strict=True)))).encode()


def _lines(column: Array, form: str) -> bytes:
    if column.dtype != object or form != "%s":
        return format_rows_plainly([column], [form])
    lines = ("\n".join(column.tolist()) + "\n").encode()
    is_plain = b"\t" not in lines and b"\r" not in lines and lines.count(b"\n") == len(column)
    return lines if is_plain else format_rows_plainly([column], [form])


def _digits(column: Array, form: str, decimals: int) -> Array | None:
    """Return each number's printed digits as an integer, and its exponent; or None if only Python can print them."""
    values = column.astype(np.float64)
    if not np.isfinite(values).all():
        return None
    exponents, sizes, doubtful = np.zeros(len(values)), np.abs(values), np.zeros(len(values), bool)
    if form[-1] != "f":
        doubtful = (sizes > 0) & ((sizes < 1e-300) | (sizes > 1e300))
        sizes[doubtful] = 1
        exponents = np.floor(np.log10(sizes + (sizes == 0)))
    elif sizes.max() > _LARGEST / 10**decimals:
        return None
    scaled = sizes / 10**exponents * 10**decimals
    digits = np.rint(scaled)
    doubtful |= np.abs(scaled - digits) > 0.5 - _DOUBT
    if form[-1] != "f":
        doubtful |= (sizes > 0) & ((digits <= 10**decimals) | (digits >= 10 ** (decimals + 1)))
    for row in np.flatnonzero(doubtful).tolist():
        mantissa, _, exponent = (form % abs(values[row])).lower().partition("e")
        digits[row], exponents[row] = int(mantissa.replace(".", "")), int(exponent or 0)
    return None if (np.signbit(values) & (digits == 0)).any() else np.stack([np.copysign(digits, values), exponents])


def _write_number(number: int, decimals: int, least_digits: int, out: Array, at: int) -> int:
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


@kernel
def _write_rows(numbers: Array, styles: Array, texts: Array, out: Array) -> int:
    """Write the lines, and return their size.

    Each column has digits and exponents in `numbers`. Its style is its decimals or `_TEXT`, the letter before its
    exponent or 0, and where its next line starts in `texts`.
    """
    columns, at = len(styles) // 3, 0
    rows = len(numbers) // (2 * columns)
    for row in range(rows):
        for column in range(columns):
            decimals, letter, place = styles[3 * column], styles[3 * column + 1], styles[3 * column + 2]
            if decimals == _TEXT:
                while texts[place] != _NEWLINE:
                    out[at] = texts[place]
                    at, place = at + 1, place + 1
                styles[3 * column + 2] = place + 1
            else:
                number = numbers[2 * column * rows + row]
                out[at] = _MINUS
                at = _write_number(abs(number), decimals, decimals + 1, out, at + (number < 0))
                if letter:
                    exponent = numbers[(2 * column + 1) * rows + row]
                    out[at], out[at + 1] = letter, _MINUS if exponent < 0 else _PLUS
                    at = _write_number(abs(exponent), 0, 2, out, at + 2)
            out[at] = _TAB if column < columns - 1 else _NEWLINE
            at += 1
    return at
