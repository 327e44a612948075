"""A `TextJoin` looks up more texts than memory holds, in a stream of any length, by splitting both among files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from kinseek.base.memory import MemoryBudget
from kinseek.io.spans import SpanIndex, Spans
from kinseek.jit import Array, kernel, simd
from kinseek.plugin import Texts, offsets_of

TEXTS_PER_PART, MOST_PARTS = 1 << 17, 64
"""A part has two open files, and macOS allows a process 256."""
BLOCK_TEXTS = 1 << 17
_FILTER_BYTES_PER_TEXT, _SMALLEST_FILTER_BYTES = 1, 1 << 20
_PART_SHIFT = 48
"""The high bits of a text's hash choose its part, as the filter and `SpanIndex` use the low ones."""
_AHEAD = 16


class _Part:
    """This keeps texts, each with a number, in nameless files: first the wanted ones, and then the offered ones."""

    def __init__(self, texts: IO[bytes], rows: IO[bytes]) -> None:
        self._texts, self._rows = texts, rows
        self.wanted_count = 0

    def append(self, data: Array, rows: Array) -> None:
        """`rows` has the length and the number of each text."""
        self._texts.write(data.data)
        self._rows.write(rows.data)

    def _read(self, count: int) -> tuple[Spans, Array]:
        rows = np.frombuffer(self._rows.read(16 * count), np.int64).reshape(-1, 2)
        offsets = offsets_of(rows[:, 0])
        return Spans.of(Texts(np.frombuffer(self._texts.read(offsets[-1]), np.uint8), offsets)), rows[:, 1]

    def matches(self) -> tuple[Array, Array]:
        self._texts.seek(0)
        self._rows.seek(0)
        wanted, labels = self._read(self.wanted_count)
        index, values = SpanIndex(wanted), np.zeros(len(labels) + 1, np.int64)
        while len((offered := self._read(BLOCK_TEXTS))[1]):
            values[index.find(offered[0])] = offered[1]  # The last place takes those that are not wanted.
        values = values[index.firsts]
        return labels[values > 0], values[values > 0]


class TextJoin(contextlib.ExitStack):
    """Call `want` for all texts to look up, then `offer` for the whole stream, and then `matches`."""

    def __init__(self, expected_texts: int, folder: Path | None = None) -> None:
        """The number of wanted texts need only be an estimate. The files go in `folder`, or in the system's."""
        import tempfile

        def file() -> IO[bytes]:
            return self.enter_context(tempfile.TemporaryFile(dir=folder))

        super().__init__()
        self._parts = [_Part(file(), file()) for _ in range(min(MOST_PARTS, expected_texts // TEXTS_PER_PART + 1))]
        size = max(_SMALLEST_FILTER_BYTES, _FILTER_BYTES_PER_TEXT * expected_texts)
        self._filter = MemoryBudget().empty((1 << (size - 1).bit_length(),), np.uint8)
        """This has a bit set for the hash of each wanted text, which keeps most other texts off the disk."""
        self._filter[:] = 0

    def want(self, texts: Spans, labels: Array) -> None:
        hashes = texts.hashes()
        _set_bits(self._filter, hashes)
        for part, count in zip(self._parts, self._store(texts, hashes, labels), strict=True):
            part.wanted_count += count

    def offer(self, texts: Spans, values: Array) -> None:
        """Values must be positive. Of several for one text, the last counts."""
        hashes, chosen = texts.hashes(), np.empty(len(values), np.int64)
        chosen = chosen[: _with_bits_set(self._filter, hashes, chosen)]
        self._store(Spans(texts.data, texts.starts[chosen], texts.stops[chosen]), hashes[chosen], values[chosen])

    def matches(self) -> Iterator[tuple[Array, Array]]:
        """Yield the labels of the wanted texts that were offered, with their values, in no particular order."""
        return (part.matches() for part in self._parts)

    def _store(self, texts: Spans, hashes: Array, numbers: Array) -> list[int]:
        """Append each text to its part, and return how many each part got."""
        parts = ((hashes >> _PART_SHIFT).astype(np.uint16) % len(self._parts)).astype(np.uint8)
        order, counts = np.argsort(parts, kind="stable"), np.bincount(parts, minlength=len(self._parts))
        by_part = Spans(texts.data, texts.starts[order], texts.stops[order]).texts()
        rows, bounds = np.column_stack([np.diff(by_part.offsets), numbers[order]]), offsets_of(counts)
        for part in np.flatnonzero(counts):
            start, stop = bounds[part], bounds[part + 1]
            self._parts[part].append(by_part.data[by_part.offsets[start] : by_part.offsets[stop]], rows[start:stop])
        return counts.tolist()


@kernel
def _set_bits(bits: Array, hashes: Array) -> None:
    mask = len(bits) - 1
    for index in range(len(hashes)):
        simd.prefetch(bits, hashes[min(index + _AHEAD, len(hashes) - 1)] >> 3 & mask)
        bits[hashes[index] >> 3 & mask] |= 1 << (hashes[index] & 7)


@kernel
def _with_bits_set(bits: Array, hashes: Array, chosen: Array) -> int:
    """Write the indices of the hashes whose bits are set, and return their number."""
    mask, count = len(bits) - 1, 0
    for index in range(len(hashes)):
        simd.prefetch(bits, hashes[min(index + _AHEAD, len(hashes) - 1)] >> 3 & mask)
        chosen[count] = index
        count += bits[hashes[index] >> 3 & mask] >> (hashes[index] & 7) & 1
    return count
