"""These functions read a table's numbers as programs and spreadsheets of any country write them.

A cell such as 1,200 or 1.200 may have a decimal mark or grouped digits. Its own row decides, so that no row changes
how another is read.
"""

import re
from collections.abc import Collection, Mapping
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kinseek.io.rows import MISSING, Rows, float_or_nan
from kinseek.jit import Array

_POINT, _COMMA, _ZERO = b".,0"
_GROUPED = re.compile(
    # Groups of two digits are India's.
    r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<mark>[ ,.'\u2019\u2009\u202f])(?:\d{2,3}(?P=mark))*\d{3})"
    r"(?:(?!(?P=mark))[.,](?P<decimals>\d*))?"
)


class Kind(Enum):
    WHOLE = auto()
    """This is a length, a position or a count."""
    SHARE = auto()
    """This is a share or a percentage, and so is too small to have grouped digits."""
    REAL = auto()


class Numbers(NamedTuple):
    values: Array
    has_percent_sign: Array


def read_numbers(rows: Rows, kinds: Mapping[int, Kind], needed: Collection[int]) -> dict[int, Numbers]:
    """Return the `needed` ones of these columns, or raise `InputError` at a cell that is no number or is ambiguous.

    In the other columns, a number may also be missing or ambiguous.
    """
    columns = {index: _Column(rows, index, kind, index in needed) for index, kind in kinds.items()}
    in_doubt = [columns[index] for index in needed if columns[index].is_in_doubt.any()]
    if in_doubt:
        shows_point, shows_comma = (
            np.logical_or.reduce([column.shows_decimal_mark(mark) for column in columns.values()])
            for mark in (_POINT, _COMMA)
        )
        for column in in_doubt:
            column.decide(shows_point, shows_comma)
    return {index: Numbers(columns[index].values, columns[index].has_percent_sign) for index in needed}


def _spelled_out(text: bytes) -> float:
    """Read a number with grouped digits or a typeset minus sign, or return NaN."""
    plain = text.decode(errors="replace").replace("\u2212", "-").rstrip()
    if found := _GROUPED.fullmatch(plain):
        plain = f"{found['whole'].replace(found['mark'], '')}.{found['decimals'] or 0}"
    return float_or_nan(plain.encode())


class _Column:
    """This is one column of a block of rows. Until `decide` is called, a mark that is in doubt counts as decimal."""

    def __init__(self, rows: Rows, index: int, kind: Kind, is_needed: bool) -> None:
        self._rows, self._index, self._kind = rows, index, kind
        self._spans = rows.column(index)
        self.values = rows.integers_or_negative(index).astype(float)
        others = np.flatnonzero(self.values < 0)
        self._texts = self._spans.texts()
        self.values[others] = list(map(float_or_nan, self._texts.raw(others)))
        self._is_plain = ~np.isnan(self.values)
        self.has_percent_sign = np.zeros(len(rows), bool)
        is_number = self._is_plain.copy()
        odd = np.flatnonzero(~is_number)
        for row, text in zip(odd.tolist(), self._texts.raw(odd), strict=True):
            if kind is Kind.SHARE and text.endswith(b"%"):
                self.has_percent_sign[row] = self._is_plain[row] = True
                text = text[:-1]
            self.values[row] = value = _spelled_out(text)
            is_number[row] = not np.isnan(value) or (not is_needed and bool(text) and text.lower() in MISSING)
        rows.require(is_number, index, "a number")
        if is_needed and kind is not Kind.REAL:
            rows.require(np.isfinite(self.values), index, "a finite number")

    @cached_property
    def is_in_doubt(self) -> Array:
        """This is true for the cells with one to three digits, a mark, and three more digits."""
        data, starts, stops = self._spans
        if self._kind is Kind.SHARE:
            return np.zeros(len(starts), bool)
        has_shape = (stops - starts >= 5) & (stops - starts <= 7) & np.isin(self._marks, (_POINT, _COMMA))
        for place in (starts, stops - 3, stops - 2, stops - 1):
            has_shape &= data[place.clip(0)] - np.uint8(_ZERO) <= 9
        return has_shape & self._is_plain & (data[starts] != _ZERO)

    @cached_property
    def _marks(self) -> Array:
        """This has the byte in front of each cell's last three."""
        return self._spans.data[(self._spans.stops - 4).clip(0)]

    def shows_decimal_mark(self, mark: int) -> Array:
        """Return which cells have this mark where it cannot group digits."""
        has_mark = np.zeros(len(self.values), bool)
        has_mark[np.searchsorted(self._texts.offsets, np.flatnonzero(self._texts.data == mark), "right") - 1] = True
        return has_mark & self._is_plain & ~self.is_in_doubt

    def decide(self, shows_point: Array, shows_comma: Array) -> None:
        """Read the cells that are in doubt by the decimal marks that their rows show."""
        has_point = self._marks == _POINT
        shows_same = np.where(has_point, shows_point, shows_comma)
        shows_other = np.where(has_point, shows_comma, shows_point)
        is_grouped, is_decimal = shows_other & ~shows_same, shows_same & ~shows_other
        shows_none = ~shows_same & ~shows_other
        if self._kind is Kind.WHOLE:
            has_fraction = self.values % 1 != 0
            is_grouped |= shows_none & has_fraction
            is_decimal &= ~has_fraction
        else:
            is_decimal |= shows_none & has_point  # Programs write this.
        if len(undecided := np.flatnonzero(self.is_in_doubt & ~is_grouped & ~is_decimal)):
            row = int(undecided[0])
            value = self.values[row]
            raise self._rows.error(
                row,
                f"column {self._index + 1} is {self._rows.text(row, self._index)!r}, which may mean {value:g} or "
                f"{value * 1000:.0f}; save the table with decimal points and without thousands separators",
            )
        is_grouped &= self.is_in_doubt
        self.values[is_grouped] = np.rint(1000 * self.values[is_grouped])
