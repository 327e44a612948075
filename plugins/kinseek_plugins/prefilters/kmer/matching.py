"""Score every occurrence of a looked-up k-mer by the context that the index keeps with it.

This is the second test on the seed's diagonal. Unlike waiting for a second k-mer there, it needs no record of the
first, touches no sequence, and runs on whole vectors of index entries. A match is one int64: the query's place above
the entry's position.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, aligned_empty, kernel, simd
from kinseek_plugins.prefilters.kmer.index import PADDING, Volume, high_position, low_position
from kinseek_plugins.prefilters.kmer.layout import Queries
from kinseek_plugins.prefilters.kmer.lookups import BUCKET_SHIFT, PLACE_BITS, PLACE_SHIFT
from kinseek_plugins.prefilters.kmer.seeds import AFTER, BEFORE, CLASSES, Seed

MOST_MATCHES = 1 << 20
POSITION_BITS = (1 << 32) - 1
_ENTRY_WIDTH = 28
_ENTRY_BITS = (1 << _ENTRY_WIDTH) - 1
_OFFSETS_AHEAD, _CONTEXTS_AHEAD, _POSITIONS_AHEAD = 16, 5, 16


class _Scratch(NamedTuple):
    cursor: Array
    """This says where to go on from: the first look-up of a bucket, its entries that are done, and the next look-up."""
    planes: Array
    """These are the contexts of two registers of entries, by low or high nibble, even or odd entry, byte, and lane."""


def matches(lookups: Array, volume: Volume, queries: Queries, seed: Seed, threshold: int) -> Iterator[Array]:
    """Yield the occurrences whose k-mer and context together reach the threshold, in runs of bounded size."""
    scratch = _Scratch(np.zeros(3, np.int64), aligned_empty(32 * simd.register_bytes(), np.uint8))
    found = np.empty(MOST_MATCHES + PADDING, np.int64)
    while scratch.cursor[0] < len(lookups):
        yield found[
            : _match(
                lookups,
                volume,
                (queries.class_scores, queries.second_scores),
                seed,
                threshold,
                scratch,
                found,
                simd.Shape(16),
            )
        ]


def _unpack(contexts: Array, entry: int, planes: Array, rows: simd.Shape) -> None:
    columns = simd.transpose(simd.load(contexts, 8 * entry, rows))
    simd.store(planes, 0, columns)
    one, size = simd.last_register(columns), simd.lanes(columns)
    for at in range(0, size, simd.lanes(one)):
        both = simd.load(planes, at, one)
        simd.store(planes, at, both & simd.splat(one, 15))
        simd.store(planes, size + at, simd.shift_right(both, 4))


def _letter_scores(
    tables: Array, table: int, planes: Array, letter: int, like: simd.Vector
) -> tuple[simd.Vector, simd.Vector]:
    """Return the scores of one context letter, for the even and for the odd entries."""
    at = (letter % 2 * 16 + letter // 2) * simd.lanes(like)
    even, odd = simd.load(planes, at, like), simd.load(planes, at + 8 * simd.lanes(like), like)
    return simd.lookup_nibbles(tables, table * CLASSES, even), simd.lookup_nibbles(tables, table * CLASSES, odd)


def _side_scores(
    tables: Array,
    second: Array,
    gap: int,
    gap_letter: int,
    first: int,
    first_letter: int,
    count: int,
    planes: Array,
    like: simd.Vector,
) -> tuple[simd.Vector, simd.Vector]:
    even, odd = _letter_scores(second, gap, planes, gap_letter, like)
    for step in range(count):
        more_even, more_odd = _letter_scores(
            second if step % 2 else tables, first + step, planes, first_letter + step, like
        )
        even, odd = even + more_even, odd + more_odd
    return even, odd


def _entries_to_positions(volume: Volume, found: Array) -> int:
    """Fetch the matches' positions. In a loop of their own, these cache misses overlap."""
    for at in range(len(found)):
        coming = found[min(at + _POSITIONS_AHEAD, len(found) - 1)] & _ENTRY_BITS
        simd.prefetch(volume.positions, 3 * coming)
        match = found[at]
        high = (match & POSITION_BITS) >> _ENTRY_WIDTH
        found[at] = match >> 32 << 32 | high << 24 | low_position(volume, match & _ENTRY_BITS)
    return len(found)


@kernel
def _match(
    lookups: Array,
    volume: Volume,
    scores: tuple[Array, Array],
    seed: Seed,
    threshold: int,
    scratch: _Scratch,
    found: Array,
    rows: simd.Shape,
) -> int:
    class_scores, second_scores = scores
    cursor, planes, offsets = scratch.cursor, scratch.planes, volume.offsets
    like = simd.last_register(simd.load(planes, 0, rows))
    lanes, entries, filled = simd.lanes(like), len(volume.contexts) // 8 - PADDING, 0
    first, done, resume = cursor[0], cursor[1], cursor[2]
    first_gap, second_gap, after = BEFORE + seed.first_gap, BEFORE + seed.second_gap, BEFORE + seed.span
    while first < len(lookups):
        bucket, last = lookups[first] >> BUCKET_SHIFT, first + 1
        while last < len(lookups) and lookups[last] >> BUCKET_SHIFT == bucket:
            last += 1
        simd.prefetch(offsets, lookups[min(last + _OFFSETS_AHEAD, len(lookups) - 1)] >> BUCKET_SHIFT)
        coming = lookups[min(last + _CONTEXTS_AHEAD, len(lookups) - 1)] >> BUCKET_SHIFT
        for entry in range(offsets[coming], min(offsets[coming + 1] + 7, offsets[coming] + 128), 8):
            simd.prefetch(volume.contexts, 8 * entry)
        place = lookups[min(last + _CONTEXTS_AHEAD, len(lookups) - 1)] >> PLACE_SHIFT & PLACE_BITS
        for row in range(-BEFORE, 2 * AFTER + 4, 4):
            simd.prefetch(class_scores, (place + row) * CLASSES)
        start, stop = offsets[bucket], min(offsets[bucket + 1], entries)
        for entry in range(start + done, stop, 2 * lanes):
            _unpack(volume.contexts, entry, planes, rows)
            for lookup in range(max(first, resume), last):
                if len(found) - filled < 2 * lanes:
                    cursor[0], cursor[1], cursor[2] = first, entry - start, lookup
                    return _entries_to_positions(volume, found[:filled])
                place = lookups[lookup] >> PLACE_SHIFT & PLACE_BITS
                tables, second = class_scores[(place - BEFORE) * CLASSES :], second_scores[(place - BEFORE) * CLASSES :]
                even_left, odd_left = _side_scores(tables, second, first_gap, BEFORE, 0, 0, BEFORE, planes, like)
                even, odd = _side_scores(tables, second, second_gap, BEFORE + 1, after, BEFORE + 2, AFTER, planes, like)
                short = simd.splat(even, min(max(threshold - ((lookups[lookup] & 255) - 128) - 1, -128), 126))
                passing_even = simd.greater_lanes(simd.add_saturated(even_left, even), short)
                passing_odd = simd.greater_lanes(simd.add_saturated(odd_left, odd), short)
                while passing_even | passing_odd:
                    is_odd = passing_even == 0
                    passing = passing_odd if is_odd else passing_even
                    lane, passing = simd.trailing_zeros(passing), passing & (passing - 1)
                    passing_even, passing_odd = (0, passing) if is_odd else (passing, passing_odd)
                    matching = entry + 2 * (lane % 16 * (lanes // 16) + lane // 16) + is_odd
                    found[filled] = place << 32 | high_position(volume, matching) << _ENTRY_WIDTH | matching
                    filled += matching < stop
            resume = 0
        first, done = last, 0
    cursor[0] = first
    return _entries_to_positions(volume, found[:filled])
