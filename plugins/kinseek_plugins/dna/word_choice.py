"""Choose the spaced word that seeds a nucleotide search, and the score that the letters around a match must reach."""

import math
from typing import NamedTuple

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import SearchContext, Track

SHORT_QUERY_PATTERN = "1110100"
"""Of any 7 consecutive places of a word that repeats this pattern, one avoids any two mismatches."""
SHORTEST_SEEDED_QUERY = 16
SAMPLED_LETTERS = 16
"""A sampled word has about this many letters, which chance seldom matches. The rest of a word size goes to strides."""


class Word(NamedTuple):
    span: int
    places: int
    """This has a bit for each letter that must match, with the first letter lowest."""
    key_bits: int
    """This is the same for a window of two bits a letter, with the last letter lowest."""
    query_stride: int = 1
    """Words start only at the multiples of this in a query."""
    target_stride: int = 1
    """The same goes for a target. It has no factor in common with `query_stride`."""


def _word_of(places: list[int]) -> Word:
    return Word(
        places[-1] + 1, sum(1 << place for place in places), sum(3 << 2 * (places[-1] - place) for place in places)
    )


def make_word(k: int) -> Word:
    """Return a word of k letters that takes two in three, and so can skip the third positions of codons."""
    return _word_of([place for place in range(2 * k) if place % 3 != 2][:k])


def make_short_query_word(k: int) -> Word:
    """Return a word of k letters that matches despite any two mismatches, in a query that is 6 letters longer."""
    return _word_of([place for place, letter in enumerate(SHORT_QUERY_PATTERN * k) if letter == "1"][:k])


def make_sampled_word(size: int) -> Word:
    """Return a contiguous word with strides that let it match in every run of `size` identical letters.

    If the strides have no common factor, both meet once in every stretch as long as their product, on any diagonal.
    """
    places = size - min(SAMPLED_LETTERS, size - size // 4) + 1
    strides = [(places // stride, stride) for stride in range(1, math.isqrt(places) + 1)]
    query, target = min((pair for pair in strides if math.gcd(*pair) == 1), key=lambda pair: 2 / pair[0] + 1 / pair[1])
    letters = size - query * target + 1
    return _word_of(list(range(letters)))._replace(query_stride=query, target_stride=target)


def _extra_letters(sensitivity: float) -> int:
    return round(float(np.interp(sensitivity, (1, 5, 6.5, 9.5), (4, 0, 0, -2))))


def word_length(target_residues: int, sensitivity: float) -> int:
    """Return 11, as in blastn, or more if that would give over four chance matches for each query position."""
    return min(16, max(11, math.ceil(math.log(target_residues / 4, 4))) + _extra_letters(sensitivity))


def short_query_word_lengths(query_lengths: Array, target_residues: int, sensitivity: float) -> Array:
    """Return, for each query, the letters of the longest word that survives two mismatches.

    It has no more than it takes to get down to 16 chance matches for each query position.
    """
    enough = min(16, max(7, math.ceil(math.log(target_residues / 16, 4))) + _extra_letters(sensitivity))
    spans = [make_short_query_word(k).span for k in range(1, enough + 1)]
    return np.searchsorted(spans, query_lengths - (len(SHORT_QUERY_PATTERN) - 1), "right")


def target_residues(context: SearchContext) -> int:
    """Return the size of the targets, or a fixed number if they are just one batch of the user's queries."""
    return 1 << 20 if context.pairwise else context.place.whole_residues


def min_window_score(context: SearchContext) -> int:
    """Return the window score that chance reaches about once in 100 query positions."""
    return round(math.log(30 * max(target_residues(context), 1000)) / seeded_track(context).nats_per_score)


def seeded_track(context: SearchContext) -> Track:
    track = context.tracks[context.alphabet.seed_track]
    if np.flatnonzero(track.frequencies).tolist() != [0, 1, 2, 3]:
        raise OptionError(
            f"word matching needs an alphabet of four letters, such as dna, and not {context.alphabet.name}"
        )
    return track


def short_query_min_scores(query_lengths: Array, context: SearchContext) -> Array:
    """Return the window score that chance reaches about once a query position, or less to allow two mismatches."""
    track = seeded_track(context)
    match, mismatch = int(track.scores[:4, :4].max()), int(track.scores[:4, :4].min())
    by_chance = round(math.log(max(target_residues(context), 1000)) / track.nats_per_score)
    return np.minimum(by_chance, (query_lengths - 2) * match + 2 * mismatch)
