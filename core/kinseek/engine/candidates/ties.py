"""Candidates that tie with a query's last one are aligned too, so that the hits decide which of them are reported."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kinseek.engine.candidates.base import BYTES_PER_PAIR, HIT_TO_PAIR_BYTES, Round
from kinseek.engine.hits.table import Table
from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, Pairs, offsets_of, split_by_size

GROWTH = 4
"""A list of candidates that ends in a tie is fetched again, this many times longer."""
MOST_PAIRS_AT_ONCE = 1 << 18


def first_list_length(max_seqs: int) -> int:
    """Return how many candidates to ask for at first. Most ties end within the spare ones."""
    return max_seqs + max(16, max_seqs // 2)


def _distinct(indices: Array) -> Array:
    """Do as `np.unique`, which would import `numpy.ma`: that takes 3% of a small search's time."""
    return np.flatnonzero(np.bincount(indices))


@dataclass(frozen=True, eq=False)
class TieSearch:
    """This follows the ties at the end of the candidate lists of one batch."""

    search: Round
    select: Callable[[Array, int], Pairs]
    """This runs the prefilter for the given queries, with the given number in place of `max_seqs`."""
    pairs_at_once: int
    """Ties may run through the whole database, so only this many are aligned before their hits are yielded."""

    def hits(self, listed: Pairs, first: Pairs, significant: Table) -> Iterator[Table]:
        """Yield the hits of tied candidates, for the queries whose last candidate of `first` gave a significant hit.

        `listed` has up to `first_list_length` candidates for each query, of which `first` are the first `max_seqs`.
        """
        limit, found = self.search.context.max_seqs, significant.alignments
        full_queries = _distinct(first.queries[found.pairs[first.places()[found.pairs] == limit - 1]])
        full_queries = full_queries[np.isin(full_queries, listed.queries[listed.places() == limit])]
        if len(full_queries):
            listed = listed.take(np.flatnonzero(np.isin(listed.queries, full_queries)))
            yield from self._align_ties(
                listed, limit, first_list_length(limit), self._count_unbeatable(first, significant, full_queries)
            )

    def _align_ties(self, listed: Pairs, done: int, length: int, unbeatable: Array) -> Iterator[Table]:
        """Align the ties from place `done` on in lists of up to `length`, and get longer lists where they go on."""
        context, places = self.search.context, listed.places()
        ignored = self.search.counting.ignored_segments
        tie_scores = np.full(len(self.search.profiles), np.iinfo(np.int64).min)
        counts = np.ones(len(listed), bool) if ignored is None else ~ignored[listed.targets]
        counted = np.cumsum(counts)
        last = counts & (counted - (counted - counts)[np.arange(len(listed)) - places] == context.max_seqs)
        tie_scores[listed.queries[last]] = listed.scores[last] - self.search.prefilter.score_error(context)
        tied = (
            (places >= done)
            & (listed.scores >= tie_scores[listed.queries])
            & (unbeatable[listed.queries] < context.max_seqs)
        )
        chosen = np.flatnonzero(tied & (counts | (places == length - 1)))
        goes_on = np.zeros(len(self.search.profiles), bool)
        for start in range(0, len(chosen), self.pairs_at_once):
            some = chosen[start : start + self.pairs_at_once]
            pairs = listed.take(some)
            table = self.search.significant(pairs)
            hit_rows = some[table.alignments.pairs]
            goes_on[listed.queries[hit_rows[places[hit_rows] == length - 1]]] = True
            unbeatable = unbeatable + self._count_unbeatable(pairs, table, _distinct(pairs.queries))
            yield table.take(np.flatnonzero(counts[hit_rows]))
            del table  # It would stay in memory while the longer lists are aligned.
        if length >= len(context.targets):
            return
        continuing = np.flatnonzero(goes_on & (unbeatable < context.max_seqs))
        seed_bytes = self.search.prefilter.seed_bytes * self.search.profiles.lengths[continuing]
        pair_bytes = HIT_TO_PAIR_BYTES * BYTES_PER_PAIR
        list_bytes = min(GROWTH * length, len(context.targets)) * (pair_bytes + seed_bytes)
        for queries in split_by_size(continuing, list_bytes, self.pairs_at_once * pair_bytes // 2):
            longer = self.select(queries, GROWTH * length)
            yield from self._align_ties(longer, length, GROWTH * length, unbeatable)

    def _count_unbeatable(self, pairs: Pairs, table: Table, queries: Array) -> Array:
        """Count, for each query, the hits that no tied candidate can beat.

        A primer may have thousands. To beat them, a candidate would need a gap, which costs more than their scores lack
        of the highest possible.
        """
        profiles, found = self.search.profiles, table.alignments
        profiles, highest = profiles.take(queries), np.zeros(len(profiles), np.int64)
        best = profiles.table.max(axis=2).clip(0)
        if profiles.by_code:
            by_position = sum(best[codes & CODE_BITS, track] for track, codes in enumerate(profiles.segments.codes))
        else:
            by_position = best.sum(axis=1)
        highest[queries] = np.diff(offsets_of(by_position)[profiles.offsets])
        highest -= max(0, self.search.context.gaps.open - self.search.prefilter.score_error(self.search.context))
        perfect = _distinct(found.pairs[found.scores >= highest[pairs.queries[found.pairs]]])
        if (ignored := self.search.counting.ignored_segments) is not None:
            perfect = perfect[~ignored[pairs.targets[perfect]]]
        return np.bincount(pairs.queries[perfect], minlength=len(highest))
