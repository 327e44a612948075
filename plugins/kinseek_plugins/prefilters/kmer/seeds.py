"""A seed's shape says which positions form its k-mer, and how the letters around it are packed."""

import math
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import MAX_LETTERS, Track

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


class SecondTrack(NamedTuple):
    """A second track gives the context's letters in the gaps and at every other place, as it tells more than neighbours
    of the seeded track do.
    """

    number: int
    classes: Array


class Seed(NamedTuple):
    places: Array
    """These are the k-mer's positions, counted from the seed's start."""
    first_gap: int
    second_gap: int
    span: int
    radix: int
    buckets: int
    digits: Array
    """This maps each code to its digit in a k-mer, or to NO_DIGIT."""
    classes: Array
    """This maps each code to its context class."""
    mask: bool
    by_class: bool
    """This is true if the digits are the letters' classes, and false if each letter has its own."""
    window: int
    """A target's seeds are cut into windows of this many, and only one of each is indexed."""
    merits: Array
    """This maps each code to a positive int8, or to 0 if it has no digit. A window's seed has the greatest sum."""


SEEDED, SECOND = 1, 2


def window_tracks(seed: Seed, has_second: bool) -> Array:
    """Return SEEDED or SECOND for each letter of a seed with its context."""
    tracks = np.full(BEFORE + seed.span + AFTER, SEEDED)
    if has_second:
        tracks[1:BEFORE:2] = tracks[BEFORE + seed.span + 1 :: 2] = SECOND
        tracks[[BEFORE + seed.first_gap, BEFORE + seed.second_gap]] = SECOND
    return tracks


def real_codes(track: Track) -> Array:
    return np.flatnonzero(track.frequencies)


def default_kmer(radix: int, entries: int) -> int:
    """Return the largest k that leaves few buckets empty, for k-mers of this many different digits.

    Buckets are scored as whole vectors, so beyond some million of them, more and smaller ones would cost more in
    look-ups than they save.
    """
    buckets = min(max(entries / _ENTRIES_PER_BUCKET, 1 << 13), _USEFUL_BUCKETS)
    return min(max(3, int(math.log(buckets, max(2, radix)) + 1e-9)), LONGEST_KMER)


def make_seed(track: Track, k: int, mask: bool, classes: Array) -> Seed:
    first = min((k + 1) // 2, k - 2)
    second = first + 1 + max(1, (k - first) // 3)
    real, digits = real_codes(track), np.full(MAX_LETTERS, NO_DIGIT, np.int8)
    digits[real] = np.arange(len(real))
    return Seed(
        places=np.delete(np.arange(k + 2), [first, second]),
        first_gap=first,
        second_gap=second,
        span=k + 2,
        radix=len(real),
        buckets=min(len(real) ** k, BUCKET_BITS + 1),
        digits=digits,
        classes=classes.astype(np.int8),
        mask=mask,
        by_class=False,
        window=1,
        merits=track.scores.diagonal().clip(1) * (digits != NO_DIGIT),
    )


def make_sparse_seed(track: Track, k: int, mask: bool, classes: Array, window: int) -> Seed:
    """Return a seed over classes of letters, which indexes the k-mer of each window that scores best against itself.

    Those k-mers are the likeliest to be conserved, and the rarest by chance. The two gaps lie at the seed's ends: seeds
    that seldom overlap gain nothing from spacing, and a compact one fits into more of the short conserved stretches.
    """
    digits, radix = np.where(classes == BLANK, NO_DIGIT, classes).astype(np.int8), class_count(classes)
    return make_seed(track, k, mask, classes)._replace(
        places=np.arange(1, k + 1),
        first_gap=0,
        second_gap=k + 1,
        radix=radix,
        buckets=min(radix**k, BUCKET_BITS + 1),
        digits=digits,
        by_class=True,
        window=window,
    )


def class_count(classes: Array) -> int:
    return int(classes[classes != BLANK].max()) + 1


def context_classes(track: Track) -> Array:
    """Return a class of 4 bits for each code."""
    classes = np.full(MAX_LETTERS, BLANK)
    for number, group in enumerate(track.groups(BLANK)):
        classes[group] = number
    return classes


def score_for_list_length(track: Track, seed: Seed, length: float) -> int:
    """Return the lowest score that at most `length` k-mers reach, on average over random k-mers."""
    real, k = real_codes(track), len(seed.places)
    shares = track.frequencies[real, None] * (seed.digits[real, None] == np.arange(seed.radix))
    by_digit = track.scores[np.ix_(real, real)] @ (shares / shares.sum(axis=0).clip(1e-9))
    scores = np.floor(by_digit + 0.5).astype(int)
    one_letter = np.bincount((scores - scores.min()).ravel(), np.repeat(track.frequencies[real], seed.radix))
    counts = np.ones(1)
    for _ in range(k):
        counts = np.convolve(counts, one_letter)
    return int(k * scores.min() + (np.cumsum(counts[::-1]) > length).sum())
