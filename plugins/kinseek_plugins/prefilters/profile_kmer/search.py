"""Sequences look up their k-mers in one block of the index, and each match is then tested twice.

The first test scores a window of its diagonal without gaps. The second aligns a longer window in a band, with the
profile's own gap costs. Matches wait in a queue for their part of the profile until they fill a vector, a match in each
lane. Cells hold score - 128 in eighths of a bit, so a saturating add also clamps at zero. The highest score is 255.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, aligned_empty, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Segments, offsets_of
from kinseek_plugins.prefilters.profile_kmer.index import BUCKET, FIRST, FOURTH, SECOND, THIRD, Buckets

UNITS_PER_BIT = 8
WINDOW_EXCESS_BITS, BAND_EXCESS_BITS = -0.5, 11.0
"""A test needs this many bits more than log2 of the product of the two lengths."""
MARGIN = 16
"""The first window has this many positions on each side of the match's bucket."""
STRETCH, BAND_MARGIN = 64, 48
"""A profile is cut into stretches. The second window has this margin on each side of the match's stretch."""
BAND = 16
"""The band has this many diagonals on each side of the match's."""
SHORTEST = 32
"""A shorter sequence has the thresholds of this length."""
BLANK = MAX_LETTERS
"""This letter scores 0 everywhere."""
PADDING = STRETCH + BAND_MARGIN + BAND + 16
"""So many blanks separate the sequences that no window sees two of them."""
ZERO, HIGHEST = -128, 255
_OWNER_BITS = 4
_MOST_ROWS = STRETCH + 2 * BAND_MARGIN + 2 * BAND
_DIAGONALS = 2 * BAND + 1
_REMEMBERED = 1 << 14
_SCATTER = 0x1E3779B97F4A7C15
_LOOKUPS_AHEAD = 12


def gap_costs_by_value(unit: float) -> Array:
    """Return the cost of each stored gap probability, and in a second row the cost of its complement."""
    probabilities = np.arange(1 << 16) * unit
    bits = -np.log2(np.stack([probabilities, 1 - probabilities]).clip(1e-9))
    return np.rint(UNITS_PER_BIT * bits).clip(0, 127).astype(np.int8)


class Model(NamedTuple):
    """These are all profiles, as they are stored, and the result of `gap_costs_by_value`."""

    scores: Array
    gaps: Array
    gap_costs: Array


class Sequences(NamedTuple):
    letters: Array
    """These are the codes of all sequences, with `PADDING` around each."""
    kmers: Array
    """These are `k-mer << 32 | index in letters`, sorted, so that the index is read in its order."""
    owners: Array
    """This has the sequence of each 16 letters."""
    costs: Array
    """This has each sequence's part of the thresholds."""

    @classmethod
    def of(cls, segments: Segments, codes: Array) -> "Sequences":
        """Lay the segments out. `codes` are those of the letters that k-mers are made of."""
        starts = PADDING + offsets_of(segments.lengths + PADDING)
        letters, kmers = np.full(starts[-1], BLANK, np.uint8), np.empty(segments.residue_count, np.int64)
        owners = np.zeros((starts[-1] >> _OWNER_BITS) + 1, np.int32)
        digits = np.full(MAX_LETTERS, -(1 << 30))
        digits[codes] = np.arange(len(codes))
        count = _lay_out(segments.codes[0], segments.offsets, starts, digits, len(codes), letters, owners, kmers)
        kmers[:count].sort()
        costs = np.rint(UNITS_PER_BIT * np.log2(segments.lengths.clip(SHORTEST))).astype(np.int64)
        return cls(letters, kmers[:count], owners, costs)


@kernel
def _lay_out(
    codes: Array, offsets: Array, starts: Array, digits: Array, size: int, letters: Array, owners: Array, kmers: Array
) -> int:
    """A k-mer with a letter that has no digit comes out negative, and is left out."""
    count = 0
    for sequence in range(len(offsets) - 1):
        start, length = starts[sequence], offsets[sequence + 1] - offsets[sequence]
        for at in range(length):
            letters[start + at] = codes[offsets[sequence] + at] & CODE_BITS
        for at in range(start - PADDING // 2 >> _OWNER_BITS, start + length + PADDING // 2 >> _OWNER_BITS):
            owners[at] = sequence
        for at in range(start, start + length - FOURTH):
            kmer = digits[letters[at + FIRST]] * size + digits[letters[at + SECOND]]
            kmer = (kmer * size + digits[letters[at + THIRD]]) * size + digits[letters[at + FOURTH]]
            if kmer >= 0:
                kmers[count] = kmer << 32 | at
                count += 1
    return count


class _Queues(NamedTuple):
    """Each bucket has a queue. A match is given by the letter that its diagonal has at the bucket's first position."""

    matches: Array
    counts: Array

    @classmethod
    def empty(cls, count: int, lanes: int) -> "_Queues":
        return cls(aligned_empty(count * lanes, np.int32), np.zeros(count, np.uint8))


class _Scratch(NamedTuple):
    for_window: _Queues
    for_band: _Queues
    """Here a stretch uses the queue of its first bucket in the block."""
    remembered: Array
    """This is a hash table of the matches that have passed the first test. It only saves work."""
    letters: Array
    """These are the letters of the windows, by row and lane."""
    cells: Array
    best: Array
    passed: Array
    """This has a bool for each profile of the block and each sequence."""


class _Block(NamedTuple):
    buckets: Buckets
    costs: Array
    """This has each bucket's part of the thresholds."""
    places: Array
    kmer_starts: Array
    excesses: tuple[int, int]
    least_cost: int


def passing_pairs(
    model: Model, buckets: Buckets, places: Array, kmer_starts: Array, sequences: Sequences
) -> tuple[Array, Array]:
    """Return the profile and the sequence of each pair in which a match with this block passes both tests."""
    lanes, count, first = simd.register_bytes(), len(buckets.rows), buckets.profiles[0]
    costs = np.rint(UNITS_PER_BIT * np.log2(buckets.stops - buckets.starts)).astype(np.int64)
    excesses = round(UNITS_PER_BIT * WINDOW_EXCESS_BITS), round(UNITS_PER_BIT * BAND_EXCESS_BITS)
    scratch = _Scratch(
        _Queues.empty(count, lanes),
        _Queues.empty(count, lanes),
        np.zeros(_REMEMBERED, np.int64),
        aligned_empty(_MOST_ROWS * lanes, np.uint8),
        aligned_empty(2 * (_DIAGONALS + 1) * lanes, np.int8),
        aligned_empty(lanes, np.int8),
        np.zeros((buckets.profiles[-1] + 1 - first, len(sequences.costs)), bool),
    )
    scratch.letters[:] = BLANK
    block = _Block(buckets, costs, places, kmer_starts, excesses, int(sequences.costs.min()))
    _search(model, block, sequences, scratch, (simd.Shape(), simd.Shape(16), simd.Shape(1, 16)))
    profiles, passing = np.divmod(np.flatnonzero(scratch.passed), len(sequences.costs))
    return first + profiles, passing


@kernel
def _search(
    model: Model, block: _Block, sequences: Sequences, scratch: _Scratch, shapes: tuple[simd.Shape, ...]
) -> None:
    kmers, places, starts = sequences.kmers, block.places, block.kmer_starts
    (matches, counts), lanes = scratch.for_window, len(scratch.best)
    for lookup in range(len(kmers)):
        simd.prefetch(places, starts[kmers[min(lookup + _LOOKUPS_AHEAD, len(kmers) - 1)] >> 32])
        kmer, letter = kmers[lookup] >> 32, kmers[lookup] & 0xFFFFFFFF
        for at in range(starts[kmer], starts[kmer + 1]):
            bucket = places[at] // BUCKET
            count = counts[bucket]
            matches[bucket * lanes + count] = letter - places[at] % BUCKET
            counts[bucket] = count + 1
            if count + 1 == lanes:
                _test_windows(model, block, sequences, bucket, scratch, shapes)
    for bucket in range(len(counts)):
        if counts[bucket]:
            _test_windows(model, block, sequences, bucket, scratch, shapes)
    for bucket in range(len(counts)):
        if scratch.for_band.counts[bucket]:
            _test_bands(model, block, sequences, bucket, scratch, shapes)


def _transpose(
    letters: Array, matches: Array, shift: int, rows: int, out: Array, shapes: tuple[simd.Shape, ...]
) -> None:
    """Write this many letters from `shift` past each match on, with a match in each lane."""
    lanes = simd.lanes(simd.load(out, 0, shapes[0]))
    for lane in range(len(matches)):
        simd.prefetch(letters, matches[lane] + shift)
        simd.prefetch(letters, matches[lane] + shift + rows - 1)
    for lane in range(len(matches)):
        source, target = letters[matches[lane] + shift :], out[lane % 16 * lanes + lane // 16 * 16 :]
        for row in range(0, rows, 16):
            simd.store(target, row * lanes, simd.load(source, row, shapes[2]))
    for row in range(0, rows, 16):
        simd.store(out, row * lanes, simd.transpose(simd.load(out, row * lanes, shapes[1])))


def _lanes_reaching(best: simd.Vector, threshold: int, count: int) -> int:
    reaching = simd.greater_lanes(best, simd.splat(best, min(threshold, HIGHEST) - 1 + ZERO))
    return reaching if count == 64 else reaching & (1 << count) - 1


def _test_windows(
    model: Model, block: _Block, sequences: Sequences, bucket: int, scratch: _Scratch, shapes: tuple[simd.Shape, ...]
) -> None:
    """Empty a bucket's first queue, and move the matches that pass to the second."""
    lanes, row, first_row = len(scratch.best), block.buckets.rows[bucket], block.buckets.starts[bucket]
    start, stop = max(first_row, row - MARGIN), min(block.buckets.stops[bucket], row + BUCKET + MARGIN)
    matches = scratch.for_window.matches[bucket * lanes : bucket * lanes + scratch.for_window.counts[bucket]]
    scratch.for_window.counts[bucket] = 0
    _transpose(sequences.letters, matches, start - row, BUCKET + 2 * MARGIN, scratch.letters, shapes)
    best = cells = simd.splat(simd.load(scratch.best, 0, shapes[0]), ZERO)
    for at in range(stop - start):
        letters = simd.load(scratch.letters, at * lanes, shapes[0])
        cells = simd.add_saturated(cells, simd.lookup(model.scores, (start + at) * MAX_LETTERS, letters))
        best = simd.maximum(best, cells)
    threshold = block.costs[bucket] + block.excesses[0]
    reaching = _lanes_reaching(best, threshold + block.least_cost, len(matches))
    simd.store(scratch.best, 0, best)
    leader = max(0, bucket - (row - first_row) % STRETCH // BUCKET)
    while reaching:
        lane = simd.trailing_zeros(reaching)
        reaching &= reaching - 1
        sequence = sequences.owners[matches[lane] >> _OWNER_BITS]
        if scratch.best[lane] - ZERO < min(threshold + sequences.costs[sequence], HIGHEST):
            continue
        match = matches[lane] - (bucket - leader) * BUCKET
        key = leader << 32 | match
        slot = key * _SCATTER >> 32 & _REMEMBERED - 1
        if scratch.remembered[slot] == key or scratch.passed[_pair(block, sequences, bucket, sequence)]:
            continue
        scratch.remembered[slot] = key
        count = scratch.for_band.counts[leader]
        scratch.for_band.matches[leader * lanes + count] = match
        scratch.for_band.counts[leader] = count + 1
        if count + 1 == lanes:
            _test_bands(model, block, sequences, leader, scratch, shapes)


def _pair(block: _Block, sequences: Sequences, bucket: int, sequence: int) -> int:
    return (block.buckets.profiles[bucket] - block.buckets.profiles[0]) * len(sequences.costs) + sequence


def _test_bands(
    model: Model, block: _Block, sequences: Sequences, bucket: int, scratch: _Scratch, shapes: tuple[simd.Shape, ...]
) -> None:
    """Empty a stretch's queue, and note the pairs of the matches that pass."""
    lanes, row, first_row = len(scratch.best), block.buckets.rows[bucket], block.buckets.starts[bucket]
    stretch = row - (row - first_row) % STRETCH
    start = max(first_row, stretch - BAND_MARGIN)
    stop = min(block.buckets.stops[bucket], stretch + STRETCH + BAND_MARGIN)
    matches = scratch.for_band.matches[bucket * lanes : bucket * lanes + scratch.for_band.counts[bucket]]
    scratch.for_band.counts[bucket] = 0
    _transpose(sequences.letters, matches, start - row - BAND, stop - start + 2 * BAND, scratch.letters, shapes)
    best = _best_in_band(model, start, stop, scratch, shapes[0])
    threshold = block.costs[bucket] + block.excesses[1]
    reaching = _lanes_reaching(best, threshold + block.least_cost, len(matches))
    simd.store(scratch.cells, 0, best)
    while reaching:
        lane = simd.trailing_zeros(reaching)
        reaching &= reaching - 1
        sequence = sequences.owners[matches[lane] >> _OWNER_BITS]
        if scratch.cells[lane] - ZERO >= min(threshold + sequences.costs[sequence], HIGHEST):
            scratch.passed[_pair(block, sequences, bucket, sequence)] = True


def _best_in_band(model: Model, start: int, stop: int, scratch: _Scratch, shape: simd.Shape) -> simd.Vector:
    """Return the Viterbi scores of these rows. A step from one match to the next costs too little to count.

    Each diagonal has two vectors in `cells`: the score that arrives at the next row's match, and that of a deletion.
    """
    cells, costs = scratch.cells, model.gap_costs
    best = zero = simd.splat(simd.load(cells, 0, shape), ZERO)
    lanes, complement = simd.lanes(zero), len(costs) // 2
    for at in range(0, len(cells), lanes):
        simd.store(cells, at, zero)
    for row in range(start, stop):
        gaps, letters = model.gaps[4 * row :], scratch.letters[(row - start) * lanes :]
        insertion_cost = simd.splat(zero, min(127, costs[gaps[0]] + costs[complement + gaps[2]]))
        longer_insertion_cost = simd.splat(zero, costs[gaps[2]])
        deletion_cost, longer_deletion_cost = simd.splat(zero, costs[gaps[1]]), simd.splat(zero, costs[gaps[3]])
        closing_cost = simd.splat(zero, costs[complement + gaps[3]])
        inserted = zero
        for diagonal in range(_DIAGONALS):
            at = 2 * diagonal * lanes
            scores = simd.lookup(model.scores, row * MAX_LETTERS, simd.load(letters, diagonal * lanes, shape))
            matched = simd.add_saturated(simd.load(cells, at, zero), scores)
            deleted = simd.load(cells, at + 3 * lanes, zero)
            best = simd.maximum(best, matched)
            closed = simd.subtract_saturated(deleted, closing_cost)
            simd.store(cells, at, simd.maximum(simd.maximum(matched, closed), inserted))
            deleted = simd.subtract_saturated(deleted, longer_deletion_cost)
            simd.store(cells, at + lanes, simd.maximum(deleted, simd.subtract_saturated(matched, deletion_cost)))
            inserted = simd.subtract_saturated(inserted, longer_insertion_cost)
            inserted = simd.maximum(inserted, simd.subtract_saturated(matched, insertion_cost))
    return best
