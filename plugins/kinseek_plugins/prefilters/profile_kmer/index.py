"""The index lists, for each k-mer, the positions of the profiles at which it scores well.

Profiles are cut into buckets of `BUCKET` positions, and each bucket gets its best k-mers, however little they score: a
weak match may lie in the least conserved part of a family. Buckets are indexed in blocks, so that a position fits 16
bits, and the work on one block stays in the processor's cache.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import MAX_LETTERS, Workers, concatenate_ranges, offsets_of

PATTERN = (0, 1, 3, 5)
"""A k-mer has the letters at these distances. Several patterns found fewer domains than one, for as many matches."""
FIRST, SECOND, THIRD, FOURTH = PATTERN
BUCKET = 16
BLOCK_BUCKETS = 4096
_HIGHEST_SUM = len(PATTERN) * 127


class Buckets(NamedTuple):
    """Each of these has a value for each bucket. Rows count the positions of all profiles."""

    profiles: Array
    rows: Array
    """This is the row of the bucket's first position."""
    starts: Array
    """The bucket's profile has the rows from `starts` to `stops`."""
    stops: Array

    @classmethod
    def of(cls, offsets: Array) -> "Buckets":
        counts = -(-np.diff(offsets) // BUCKET)
        profiles = np.arange(len(counts)).repeat(counts)
        starts = offsets[profiles]
        return cls(profiles, starts + BUCKET * concatenate_ranges(0 * counts, counts), starts, offsets[profiles + 1])

    @property
    def block_count(self) -> int:
        return -(-len(self.profiles) // BLOCK_BUCKETS)

    def block(self, number: int) -> "Buckets":
        return Buckets(*(values[number * BLOCK_BUCKETS : (number + 1) * BLOCK_BUCKETS] for values in self))


class Index(NamedTuple):
    places: Array
    """Each is `BUCKET` times the number of a bucket in its block, plus a position in that bucket, as uint16."""
    block_starts: Array
    kmer_starts: Array
    """This has a row for each block. K-mer k has the block's places from `row[k]` to `row[k + 1]`."""


class _Scratch(NamedTuple):
    letters: Array
    """For each position that a bucket's k-mers cover, this has the letters from the best down."""
    scores: Array
    """These are the scores of those letters."""


def build(scores: Array, buckets: Buckets, codes: Array, kmers_per_position: int, workers: Workers) -> Index:
    """Index the profiles. `codes` are those of the letters that k-mers are made of."""
    budget, block_count = BUCKET * kmers_per_position, buckets.block_count
    kmer_starts = np.zeros((block_count, len(codes) ** len(PATTERN) + 1), np.int32)

    def index_block(number: int) -> Array:
        block = buckets.block(number)
        entries = np.empty(budget * len(block.rows) + 1, np.int64)
        scratch = _Scratch(*np.empty((2, (BUCKET + FOURTH) * len(codes)), np.int64))
        count = _choose_kmers(scores, block, codes, budget, scratch, entries)
        places = np.empty(count, np.uint16)
        _sort_by_kmer(entries[:count], kmer_starts[number], places)
        return places

    blocks = workers.map(index_block, range(block_count))
    block_starts = offsets_of([len(places) for places in blocks])
    places = np.empty(block_starts[-1], np.uint16)
    for number in reversed(range(block_count)):  # Unlike `np.concatenate`, this never holds all places twice.
        places[block_starts[number] : block_starts[number + 1]] = blocks.pop()
    return Index(places, block_starts, kmer_starts)


@kernel
def _choose_kmers(scores: Array, block: Buckets, codes: Array, budget: int, scratch: _Scratch, entries: Array) -> int:
    """Write `k-mer << 16 | place` for each bucket's k-mers, at the lowest positive threshold that fits the budget."""
    filled = 0
    for bucket in range(len(block.rows)):
        row = block.rows[bucket]
        positions = min(BUCKET, block.stops[bucket] - FOURTH - row)
        if positions <= 0:
            continue
        _sort_letters(scores[row * MAX_LETTERS :], positions + FOURTH, codes, scratch)
        room = entries[filled : filled + budget * positions // BUCKET + 1]
        too_low, threshold = 0, _HIGHEST_SUM + 1
        while threshold - too_low > 1:
            middle = (too_low + threshold) // 2
            if _list_kmers(scratch, len(codes), positions, middle, 0, room) < len(room):
                threshold = middle
            else:
                too_low = middle
        filled += _list_kmers(scratch, len(codes), positions, threshold, bucket * BUCKET, room)
    return filled


def _sort_letters(scores: Array, positions: int, codes: Array, scratch: _Scratch) -> None:
    for position in range(positions):
        row, first = scores[position * MAX_LETTERS :], position * len(codes)
        for letter in range(len(codes)):
            score, rank = row[codes[letter]], 0
            for other in range(len(codes)):
                rank += row[codes[other]] + (other < letter) > score
            scratch.letters[first + rank], scratch.scores[first + rank] = letter, score


def _list_kmers(scratch: _Scratch, size: int, positions: int, threshold: int, first_place: int, room: Array) -> int:
    """Write the entries of the k-mers that reach the threshold, and return their number. Stop if `room` is full."""
    letters, scores, count = scratch.letters, scratch.scores, 0
    for position in range(positions):
        best1, best2 = (position + FIRST) * size, (position + SECOND) * size
        best3, best4 = (position + THIRD) * size, (position + FOURTH) * size
        for first in range(best1, best1 + size):
            needed2 = threshold - scores[first]
            if scores[best2] + scores[best3] + scores[best4] < needed2:
                break
            for second in range(best2, best2 + size):
                needed3 = needed2 - scores[second]
                if scores[best3] + scores[best4] < needed3:
                    break
                for third in range(best3, best3 + size):
                    needed4 = needed3 - scores[third]
                    if scores[best4] < needed4:
                        break
                    prefix = ((letters[first] * size + letters[second]) * size + letters[third]) * size
                    for fourth in range(best4, best4 + size):
                        if scores[fourth] < needed4:
                            break
                        room[count] = (prefix + letters[fourth]) << 16 | (first_place + position)
                        count += 1
                        if count == len(room):
                            return count
    return count


@kernel
def _sort_by_kmer(entries: Array, starts: Array, places: Array) -> None:
    for at in range(len(entries)):
        starts[entries[at] >> 16] += 1
    for kmer in range(1, len(starts)):
        starts[kmer] += starts[kmer - 1]
    for at in range(len(entries) - 1, -1, -1):
        starts[entries[at] >> 16] -= 1
        places[starts[entries[at] >> 16]] = entries[at] & 0xFFFF
