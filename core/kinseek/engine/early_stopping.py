"""With `max_accept` or `max_rejected`, candidates are aligned in rounds, and a query that has enough sits out."""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Pairs
from kinseek.plugin.ragged import run_starts

FIRST_ROUND = 32
"""This many of a query's candidates are aligned before its limits are first checked. Each round doubles the number."""
LARGEST_GAIN = 0.2
"""With `max_accept`, a candidate is not expected to gain more than this share of its prefilter score.

Distant relatives gain more, but allowing for that would mean aligning most of the candidates.
"""


class _Hits(NamedTuple):
    pairs: Array
    """The index of each hit's pair, in rising order."""
    scores: Array


class _Limits(NamedTuple):
    """0 stands for no limit."""

    max_accept: int
    max_rejected: int


class AlignmentRounds:
    """Call `next_pairs`, align those, `add` the hits that pass the filters, and repeat until no pair is left."""

    def __init__(self, pairs: Pairs, max_accept: int | None, max_rejected: int | None) -> None:
        self._queries, self._scores = (np.ascontiguousarray(each, np.int64) for each in (pairs.queries, pairs.scores))
        self._limits = _Limits(max_accept or 0, max_rejected or 0)
        self._firsts = run_starts(pairs.queries)
        """The first pair of each query that may go on."""
        self._hits = _Hits(self._firsts[:0], self._firsts[:0])
        self._done = 0

    def next_pairs(self) -> Array:
        """Return the indices of the pairs of the next round."""
        done, self._done = self._done, max(FIRST_ROUND, 2 * self._done)
        chosen, counts = np.empty(len(self._queries), np.int64), np.zeros(2, np.int64)
        candidates, places = (self._queries, self._scores), (done, self._done)
        count = _choose(candidates, places, self._limits, self._firsts, self._hits, counts, chosen)
        self._firsts = self._firsts[: counts[0]]
        self._hits = _Hits(self._hits.pairs[: counts[1]], self._hits.scores[: counts[1]])
        return chosen[:count]

    def add(self, hit_pairs: Array, scores: Array) -> None:
        hit_pairs, scores = np.concatenate([self._hits.pairs, hit_pairs]), np.concatenate([self._hits.scores, scores])
        order = hit_pairs.argsort(kind="stable")
        self._hits = _Hits(hit_pairs[order], scores[order])


def _longest_run_of_failures(first: int, upcoming: int, hit_pairs: Array) -> int:
    longest, previous = 0, first - 1
    for hit in range(len(hit_pairs)):
        longest, previous = max(longest, hit_pairs[hit] - previous - 1), hit_pairs[hit]
    return max(longest, upcoming - previous - 1)


def _may_enter_best(score: int, pair_scores: Array, hits: _Hits, max_accept: int) -> bool:
    """Alignment is expected to add no more to a prefilter's score than it did for any hit. A score of 0 is unknown."""
    gain = 0
    for hit in range(len(hits.pairs)):
        gain = max(gain, hits.scores[hit] - pair_scores[hits.pairs[hit]])
    expected, unbeaten = score + min(gain, LARGEST_GAIN * score), 0
    for hit in range(len(hits.pairs)):
        unbeaten += hits.scores[hit] >= expected
    return score == 0 or unbeaten < max_accept


@kernel
def _choose(
    candidates: tuple[Array, Array],
    places: tuple[int, int],
    limits: _Limits,
    firsts: Array,
    hits: _Hits,
    counts: Array,
    chosen: Array,
) -> int:
    """List the pairs between two places of the queries that go on, and return their number.

    Those queries and their hits move to the front of `firsts` and `hits`, and `counts` gets how many they are.
    """
    (queries, scores), (done, stop) = candidates, places
    filled = next_hit = 0
    for index in range(len(firsts)):
        first, first_hit = firsts[index], next_hit
        query, upcoming = queries[first], first + done
        while next_hit < len(hits.pairs) and queries[hits.pairs[next_hit]] == query:
            next_hit += 1
        own = _Hits(hits.pairs[first_hit:next_hit], hits.scores[first_hit:next_hit])
        if upcoming >= len(queries) or queries[upcoming] != query:
            continue
        if limits.max_rejected and _longest_run_of_failures(first, upcoming, own.pairs) >= limits.max_rejected:
            continue
        if limits.max_accept and not _may_enter_best(scores[upcoming], scores, own, limits.max_accept):
            continue
        for pair in range(upcoming, min(first + stop, len(queries))):
            if queries[pair] != query:
                break
            chosen[filled] = pair
            filled += 1
        firsts[counts[0]] = first
        counts[0] += 1
        for hit in range(len(own.pairs)):
            hits.pairs[counts[1]], hits.scores[counts[1]] = own.pairs[hit], own.scores[hit]
            counts[1] += 1
    return filled
