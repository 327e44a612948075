"""List the k-mers that are similar to each query position, and sort the lists of a whole batch together.

A look-up is one int64: the bucket in the high half, then the query's place, then the k-mer's score + 128 in a byte,
less any surcharge of its window. Sorted by bucket, the index is read once and in order, however many queries want
the same k-mer.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Workers
from kinseek_plugins.prefilters.kmer.background import KMER, WINDOW
from kinseek_plugins.prefilters.kmer.layout import BLOCK, Queries, query_runs
from kinseek_plugins.prefilters.kmer.seeds import BUCKET_BITS, CLASSES, NO_DIGIT, Seed
from kinseek_plugins.prefilters.kmer.thresholds import Surcharged

BUCKET_SHIFT, PLACE_SHIFT, PLACE_BITS = 32, 8, (1 << 24) - 1
LONGEST_LIST = 1 << 16
"""A position whose list would be longer gets a higher threshold."""
MOST_LOOKUPS = 1 << 22
_DIGIT_BITS = 11


class _Rows(NamedTuple):
    """These are the queries' scores against what a k-mer is made of: letters, or classes of letters."""

    scores: Array
    starts: Array
    """Each query's positions begin at this row."""
    size: int
    """One row has this many scores."""
    first: int
    """The seeded track's scores start here."""
    columns: Array
    """This maps each code to the column of its score."""
    digits: Array
    """This maps each column to its digit."""


_AS_THEY_ARE = Surcharged()


class _Scratch(NamedTuple):
    cursor: Array
    """This has the query and the position to go on from."""
    stop: int
    """The queries from this one on belong to another thread."""
    reachable: Array
    """This has, for each letter of the k-mer, the best score that the letters from there on can add."""
    partial: Array
    extended: Array
    lookups: Array


def sorted_lookups(
    queries: Queries,
    codes: Array,
    offsets: Array,
    seeded: int,
    seed: Seed,
    threshold: int,
    workers: Workers,
    raised: Surcharged = _AS_THEY_ARE,
) -> Iterator[Array]:
    """Yield the batch's look-ups, in sorted runs of bounded size. By default a position's own k-mer is among them."""
    key_bits = max(1, (seed.buckets - 1).bit_length())
    passes = -(-key_bits // _DIGIT_BITS)
    digit_bits = -(-key_bits // passes)
    if seed.by_class:
        digits = np.where(np.arange(CLASSES) < seed.radix, np.arange(CLASSES), NO_DIGIT).astype(np.int8)
        rows = _Rows(queries.class_scores, queries.starts, CLASSES, 0, seed.classes, digits)
    else:
        columns = np.arange(MAX_LETTERS, dtype=np.int8)
        rows = _Rows(
            queries.scores, queries.offsets, queries.scores[0].size, seeded * MAX_LETTERS, columns, seed.digits
        )
    shape = simd.Shape(1, len(rows.digits))

    def list_more(scratch: _Scratch) -> Array:
        count = _list_lookups(queries, codes, offsets, rows, seed, threshold, raised, scratch, shape)
        return scratch.lookups[:count]

    runs = query_runs(queries.lengths, workers)
    unfinished = [_scratch_for(run, seed, MOST_LOOKUPS // len(runs)) for run in runs]
    while unfinished:
        parts = workers.map(list_more, unfinished)
        lookups = parts[0] if len(parts) == 1 else np.concatenate(parts)
        unfinished = [scratch for scratch in unfinished if scratch.cursor[0] < scratch.stop]
        del parts
        spare = np.empty_like(lookups)
        for shift in range(BUCKET_SHIFT, BUCKET_SHIFT + key_bits, digit_bits):
            sort_by_digit(lookups, shift, (1 << digit_bits) - 1, np.zeros(1 << digit_bits, np.int64), spare)
            lookups, spare = spare, lookups
        del spare
        yield lookups


def _scratch_for(run: range, seed: Seed, most_lookups: int) -> _Scratch:
    room = LONGEST_LIST + MAX_LETTERS
    partial, extended = np.empty((2, 2 * room), np.int64)
    reachable, lookups = np.zeros(len(seed.places) + 1, np.int64), np.empty(most_lookups + room, np.int64)
    return _Scratch(np.array([run.start, 0]), run.stop, reachable, partial, extended, lookups)


def by_query(lookups: Array, queries: Queries) -> list[Array]:
    """Split the look-ups by query, keeping them sorted."""
    owners = queries.owners[(lookups >> PLACE_SHIFT & PLACE_BITS) // BLOCK]
    order = np.argsort(owners, kind="stable")
    return np.split(lookups[order], np.flatnonzero(np.diff(owners[order])) + 1)


@kernel
def sort_by_digit(keys: Array, shift: int, mask: int, ends: Array, result: Array) -> None:
    """Do one stable counting sort. `ends` starts as zeros, and is left with where each digit's keys end."""
    for at in range(len(keys)):
        ends[keys[at] >> shift & mask] += 1
    total = 0
    for digit in range(len(ends)):
        ends[digit], total = total, total + ends[digit]
    for at in range(len(keys)):
        digit = keys[at] >> shift & mask
        result[ends[digit]] = keys[at]
        ends[digit] += 1


def _row(rows: _Rows, index: int) -> Array:
    return rows.scores[index * rows.size + rows.first :]


def _similar_kmers(
    rows: _Rows, first_row: int, seed: Seed, real: int, threshold: int, scratch: _Scratch, shape: simd.Shape
) -> tuple[Array, int]:
    """Return all k-mers that reach the threshold, as pairs of k-mer and score, and their count, or -1 if too many.

    One vector comparison tells which letters can still lead to such a k-mer.
    """
    partial, extended, count = scratch.partial, scratch.extended, 1
    partial[0] = partial[1] = 0
    for index in range(len(seed.places)):
        row = _row(rows, first_row + seed.places[index])
        scores, short, filled = simd.load(row, 0, shape), threshold - scratch.reachable[index + 1] - 1, 0
        for node in range(count):
            kmer, score = partial[2 * node] * seed.radix, partial[2 * node + 1]
            letters = real & simd.greater_lanes(scores, simd.splat(scores, min(max(short - score, -128), 127)))
            while letters:
                code = simd.trailing_zeros(letters)
                letters &= letters - 1
                extended[2 * filled], extended[2 * filled + 1] = kmer + rows.digits[code], score + row[code]
                filled += 1
            if filled > LONGEST_LIST:
                return partial, -1
        partial, extended, count = extended, partial, filled
    return partial, count


def _lookup(kmer: int, place: int, score: int) -> int:
    return (kmer & BUCKET_BITS) << BUCKET_SHIFT | place << PLACE_SHIFT | min(max(score, -128), 127) + 128


@kernel
def _list_lookups(
    queries: Queries,
    codes: Array,
    offsets: Array,
    rows: _Rows,
    seed: Seed,
    threshold: int,
    raised: Surcharged,
    scratch: _Scratch,
    shape: simd.Shape,
) -> int:
    lookups, real, filled, first = scratch.lookups, 0, 0, scratch.cursor[1]
    for code in range(len(rows.digits)):
        real |= int(rows.digits[code] >= 0) << code
    for query in range(scratch.cursor[0], scratch.stop):
        for position in range(first, queries.lengths[query] - seed.span + 1):
            if len(lookups) - filled <= LONGEST_LIST:
                scratch.cursor[0], scratch.cursor[1] = query, position
                return filled
            place, first_row = queries.starts[query] + position, rows.starts[query] + position
            own_kmer, own_score, known = 0, 0, True
            for index in range(len(seed.places)):
                code = codes[offsets[query] + position + seed.places[index]] & CODE_BITS
                own_kmer, known = own_kmer * seed.radix + seed.digits[code], known and seed.digits[code] >= 0
                own_score += _row(rows, first_row + seed.places[index])[rows.columns[code]]
            for index in range(len(seed.places) - 1, -1, -1):
                best = simd.reduce_maximum(simd.load(_row(rows, first_row + seed.places[index]), 0, shape))
                scratch.reachable[index] = scratch.reachable[index + 1] + best
            for_kmer = for_window = 0
            if len(raised.surcharges):
                both = raised.surcharges[2 * (offsets[query] + position) :]
                for_kmer, for_window = both[KMER], both[WINDOW]
            raised_threshold = threshold + for_kmer
            while raised_threshold <= scratch.reachable[0]:
                found, count = _similar_kmers(rows, first_row, seed, real, raised_threshold, scratch, shape)
                for node in range(count):
                    lookups[filled + node] = _lookup(found[2 * node], place, found[2 * node + 1] - for_window)
                if count >= 0:
                    filled += count
                    break
                raised_threshold += 1
            if known and raised.own_kmer + for_kmer <= own_score < raised_threshold:
                lookups[filled] = _lookup(own_kmer, place, own_score - for_window)
                filled += 1
        first = 0
    scratch.cursor[0] = scratch.stop
    return filled
