"""`Spans` are stretches of an array of bytes, and a `SpanIndex` is a hash table that finds equal ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import Texts, offsets_of
from kinseek.plugin.ragged import copy_ranges

_MULTIPLIER = 0x2545F4914F6CDD1D
_AHEAD = 16
_TAB, _NEWLINE = b"\t\n"


class Spans(NamedTuple):
    data: Array
    starts: Array
    stops: Array

    @classmethod
    def of(cls, texts: Texts) -> "Spans":
        return cls(texts.data, texts.offsets[:-1], texts.offsets[1:])

    def take(self, chosen: Array | slice) -> "Spans":
        return Spans(self.data, self.starts[chosen], self.stops[chosen])

    def texts(self) -> Texts:
        return Texts(copy_ranges(self.data, self.starts, self.stops), offsets_of(self.stops - self.starts))

    def equal_to(self, text: str) -> Array:
        return SpanIndex(Spans.of(Texts.of([text]))).find(self) == 0

    def hashes(self) -> Array:
        values = np.empty(len(self.starts), np.int64)
        _hash(self, values)
        return values


def as_lines(columns: Sequence[Spans]) -> bytes:
    """Return a line for each row of these columns, with tabs between them. The bytes are copied as they are."""
    offsets = offsets_of(sum(column.stops - column.starts + 1 for column in columns))
    lines, places = np.empty(offsets[-1], np.uint8), offsets[:-1]
    for number, column in enumerate(columns, 1):
        _append_column(column, _TAB if number < len(columns) else _NEWLINE, places, lines)
    return lines.tobytes()


@kernel
def _append_column(column: Spans, separator: int, places: Array, lines: Array) -> None:
    """Write each span and the separator at its line's place, and move that on."""
    for row in range(len(places)):
        text, line = column.data[column.starts[row] : column.stops[row]], lines[places[row] :]
        for at in range(len(text)):
            line[at] = text[at]
        line[len(text)] = separator
        places[row] += len(text) + 1


class SpanIndex:
    def __init__(self, spans: Spans, hashes: Array | None = None) -> None:
        """`hashes` are those of the spans, if they are at hand."""
        self._spans, self._hashes = spans, spans.hashes() if hashes is None else hashes
        self._slots = np.full(1 << (3 * len(spans.starts) // 2 + 1).bit_length(), -1)
        self.firsts = self._look_up(spans, self._hashes, True)
        """This has, for each span, the index of the first span with the same bytes."""

    def find(self, spans: Spans) -> Array:
        """Return, for each of these spans, the index of the first indexed span with the same bytes, or -1."""
        return self._look_up(spans, spans.hashes(), False)

    def _look_up(self, spans: Spans, hashes: Array, insert: bool) -> Array:
        found = np.empty(len(hashes), np.int64)
        _probe(self._spans, self._hashes, self._slots, spans, hashes, insert, found)
        return found


@kernel
def _hash(spans: Spans, values: Array) -> None:
    for index in range(len(values)):
        text = spans.data[spans.starts[index] : spans.stops[index]]
        value, whole = len(text), len(text) & -4
        for at in range(0, whole, 4):
            value = (
                value ^ value >> 32 ^ (text[at] | text[at + 1] << 8 | text[at + 2] << 16 | text[at + 3] << 24)
            ) * _MULTIPLIER
        for at in range(whole, len(text)):
            value = (value ^ value >> 32 ^ text[at]) * _MULTIPLIER
        values[index] = value ^ value >> 32


def _same(first: Array, second: Array) -> bool:
    difference = len(first) ^ len(second)
    for at in range(min(len(first), len(second))):
        difference |= first[at] ^ second[at]
    return difference == 0


@kernel
def _probe(
    known: Spans, known_hashes: Array, slots: Array, wanted: Spans, hashes: Array, insert: bool, found: Array
) -> None:
    mask = len(slots) - 1
    for index in range(len(found)):
        simd.prefetch(slots, hashes[min(index + _AHEAD, len(found) - 1)] & mask)
        slot, text = hashes[index] & mask, wanted.data[wanted.starts[index] : wanted.stops[index]]
        while slots[slot] >= 0:
            other = slots[slot]
            if known_hashes[other] == hashes[index] and _same(
                text, known.data[known.starts[other] : known.stops[other]]
            ):
                break
            slot = (slot + 1) & mask
        if insert and slots[slot] < 0:
            slots[slot] = index
        found[index] = slots[slot]
