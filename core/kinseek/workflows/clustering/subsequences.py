"""No alignment of two records has more identities than their longest common subsequence has letters.

The bit-vector method of Crochemore et al. (2001) finds it some twenty times faster than an alignment is traced.
"""

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Segments

_WORD_BITS = 62
"""This leaves room for a carry in a signed word."""
_FULL = (1 << _WORD_BITS) - 1


def common_subsequence_lengths(segments: Segments, firsts: Array, seconds: Array) -> Array:
    """Return the length for each two segments, in their first track. Runs of equal `firsts` share their set-up."""
    words = int(segments.lengths[firsts].max(initial=0)) // _WORD_BITS + 1
    lengths = np.empty(len(firsts), np.int64)
    places, row = np.empty(MAX_LETTERS * words, np.int64), np.empty(words, np.int64)
    _measure(segments.codes[0], segments.offsets, firsts, seconds, places, row, lengths)
    return lengths


@kernel
def _measure(
    codes: Array, offsets: Array, firsts: Array, seconds: Array, places: Array, row: Array, lengths: Array
) -> None:
    """Write each pair's length to `lengths`.

    `places` has, for each letter, a bit for each position at which the first segment has it. In `row`, a zero bit marks
    where the common subsequence grows.
    """
    for pair in range(len(firsts)):
        first = codes[offsets[firsts[pair]] : offsets[firsts[pair] + 1]]
        words = len(first) // _WORD_BITS + 1
        if pair == 0 or firsts[pair] != firsts[pair - 1]:
            for word in range(MAX_LETTERS * words):
                places[word] = 0
            for at in range(len(first)):
                places[(first[at] & CODE_BITS) * words + at // _WORD_BITS] |= 1 << at % _WORD_BITS
        for word in range(words):
            row[word] = _FULL
        for at in range(offsets[seconds[pair]], offsets[seconds[pair] + 1]):
            matches, carry = places[(codes[at] & CODE_BITS) * words :], 0
            for word in range(words):
                total = row[word] + (row[word] & matches[word]) + carry
                row[word], carry = (total | row[word] & ~matches[word]) & _FULL, total >> _WORD_BITS
        lengths[pair] = words * _WORD_BITS
        for word in range(words):
            lengths[pair] -= simd.population_count(row[word])
