"""A seed's shape says which positions form its k-mer, and how the letters around it are packed."""

import math
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, MASK_BIT, MAX_LETTERS, Track

BEFORE, AFTER = 7, 6
"""These many context letters lie on each side of the k-mer.

With those in its two gaps, that makes 15 of 4 bits each.
"""
CLASSES = 16
BLANK = CLASSES - 1
"""This is the class of masked and unknown letters, and of positions beyond a sequence's ends. It scores 0."""
NO_DIGIT = -1
LONGEST_KMER = 16
BUCKET_BITS = (1 << 24) - 1
"""A k-mer's bucket is these bits of its number. Long k-mers thus share buckets, and rescoring drops the wrong ones."""
_ENTRIES_PER_BUCKET, _USEFUL_BUCKETS = 8, 1 << 20


class Seed(NamedTuple):
    places: Array
    """These are the k-mer's positions, counted from the seed's start."""
    first_gap: int
    second_gap: int
    span: int
    radix: int
    buckets: int
    digits: Array
    """This maps each byte of a sequence to its digit in a k-mer, or to NO_DIGIT."""
    classes: Array
    """This maps each byte to its context class."""


def real_codes(track: Track) -> Array:
    return np.flatnonzero(track.frequencies)


def default_kmer(track: Track, residues: int) -> int:
    """Return the largest k that leaves few buckets empty.

    Buckets are scored as whole vectors, so beyond some million of them, more and smaller ones would cost more in
    look-ups than they save.
    """
    buckets = min(max(residues / _ENTRIES_PER_BUCKET, 1 << 13), _USEFUL_BUCKETS)
    return min(max(3, int(math.log(buckets, max(2, len(real_codes(track)))) + 1e-9)), LONGEST_KMER)


def make_seed(track: Track, k: int, mask: bool, classes: Array) -> Seed:
    first = min((k + 1) // 2, k - 2)
    second = first + 1 + max(1, (k - first) // 3)
    real, byte = real_codes(track), np.arange(256)
    digit_of = np.full(MAX_LETTERS, NO_DIGIT)
    digit_of[real] = np.arange(len(real))
    hidden = mask & (byte & MASK_BIT != 0)
    return Seed(
        np.delete(np.arange(k + 2), [first, second]),
        first,
        second,
        k + 2,
        len(real),
        min(len(real) ** k, BUCKET_BITS + 1),
        np.where(hidden, NO_DIGIT, digit_of[byte & CODE_BITS]).astype(np.int8),
        np.where(hidden, BLANK, classes[byte & CODE_BITS]).astype(np.uint8),
    )


def context_classes(track: Track) -> Array:
    """Return a class of 4 bits for each code."""
    classes = np.full(MAX_LETTERS, BLANK)
    for number, group in enumerate(track.groups(BLANK)):
        classes[group] = number
    return classes


def score_for_list_length(track: Track, k: int, length: float) -> int:
    """Return the lowest score that at most `length` k-mers reach, on average over random k-mers."""
    real = real_codes(track)
    scores = track.scores[np.ix_(real, real)].astype(int)
    one_letter = np.bincount((scores - scores.min()).ravel(), np.repeat(track.frequencies[real], len(real)))
    counts = np.ones(1)
    for _ in range(k):
        counts = np.convolve(counts, one_letter)
    return int(k * scores.min() + (np.cumsum(counts[::-1]) > length).sum())
