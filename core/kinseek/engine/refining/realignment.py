"""An aligner may replace a hit's local alignment, as TM-align does. The E-value must stay that of the reported place.

A realignment that has left the place of its local alignment is scored by the best local alignment within its ranges. If
that would lose the hit, or make a significant one weak, the hit is realigned in place instead.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from kinseek.engine import contracts
from kinseek.engine.hits.table import Table
from kinseek.jit import Array
from kinseek.plugin import Aligner, Alignments, Pairs, Profiles, SearchContext, offsets_of
from kinseek.plugin.ragged import places_in_groups, run_starts

SIGNIFICANT_EVALUE = 0.01


def has_left(local: Alignments, found: Alignments) -> Array:
    """Return which of the alignments `found` have left the place of their `local` ones.

    One stays if, on both sides, the local range holds half as many of its pairs as the smaller of the two has. Ranges
    alone would not tell, as a few stray pairs can stretch them over any domain.
    """
    smaller = np.minimum(*(_sums(each, _matched(each)) for each in (local, found)))
    owners, left = np.repeat(np.arange(len(found)), np.diff(found.run_offsets)), np.zeros(len(found), bool)
    for side, gap in ((0, Alignments.DELETION), (2, Alignments.INSERTION)):
        passed = offsets_of((found.runs >> 2) * (found.runs & 3 != gap))
        starts = passed[:-1] + (found.boxes[:, side] - passed[found.run_offsets[:-1]])[owners]
        low, high = local.boxes[owners, side], local.boxes[owners, side + 1]
        inside = (starts + _matched(found)).clip(low, high) - starts.clip(low, high)
        left |= 2 * _sums(found, inside) < smaller
    return left


def _matched(found: Alignments) -> Array:
    """Return the number of pairs of residues in each run."""
    return (found.runs >> 2) * (found.runs & 3 == Alignments.MATCH)


def _sums(found: Alignments, by_run: Array) -> Array:
    return np.diff(offsets_of(by_run)[found.run_offsets])


def own_limits(boxes: Array, pairs: Array, lengths: Array) -> Array:
    """Return the box that each hit may grow to, which ends where its pair has a better hit, or one of like size.

    A pair's hits are consecutive, and best first. `lengths` has those of the query and the target.
    """
    limits = np.zeros_like(boxes)
    limits[:, 1::2] = lengths
    for rows, others in _neighbours(places_in_groups(pairs), boxes[:, 1] - boxes[:, 0]):
        own, other = boxes[rows].reshape(-1, 2, 2), boxes[others].reshape(-1, 2, 2)
        # Two copies in the target share their range in the query, so only the side with less overlap is cut.
        overlaps = np.minimum(own[..., 1], other[..., 1]) - np.maximum(own[..., 0], other[..., 0])
        sides = (overlaps[:, 1] <= overlaps[:, 0].clip(0)).astype(np.int64)
        (start, stop), (other_start, other_stop) = (each[np.arange(len(rows)), sides].T for each in (own, other))
        is_after, low, high = start + stop > other_start + other_stop, (rows, 2 * sides), (rows, 2 * sides + 1)
        limits[low] = np.maximum(limits[low], is_after * np.minimum(other_stop, start))
        limits[high] = np.where(is_after, limits[high], np.minimum(limits[high], np.maximum(other_start, stop)))
    return limits


def _neighbours(ranks: Array, sizes: Array) -> Iterator[tuple[Array, Array]]:
    """Yield distinct hits, and for each another one of its pair that limits it."""
    for step in range(1, ranks.max(initial=0) + 1):
        weaker = np.flatnonzero(ranks >= step)
        yield weaker, weaker - step
        copies = weaker[2 * sizes[weaker] >= sizes[weaker - step]]
        yield copies - step, copies


def _with_rows(table: Table, rows: Array, new: Table) -> Table:
    """Return the table with the hits `new` in place of these rows."""
    if not len(rows):
        return table
    order = np.arange(len(table))
    order[rows] = len(table) + np.arange(len(rows))
    return Table.join([table, new]).take(order)


@dataclass(frozen=True, eq=False)
class Realignment:
    """This realigns hits of these pairs."""

    aligner: Aligner
    context: SearchContext
    profiles: Profiles
    pairs: Pairs
    scored: Callable[[Alignments], Table]
    """This gives local alignments their E-values, and drops those that the alphabet rejects."""
    evalue: float

    def of(self, local: Table) -> Table:
        """Return the same hits, in the same order, with the alignments that are to be reported."""
        if not (self.aligner.moves_hits and len(local)):
            return self._checked(local, self.aligner.realign(local, self.context))
        order = np.lexsort((-local.alignments.scores, local.alignments.pairs))
        local = local.take(order)
        lengths = np.column_stack([side.segments.lengths[side.indices] for side in (local.query, local.target)])
        room = own_limits(local.alignments.boxes, local.alignments.pairs, lengths)
        # The further hits of a pair would all move to its best place, so only the first may.
        firsts = run_starts(local.alignments.pairs)
        free, may_stand = self._moved_freely(local.take(firsts))
        may_stand &= ((free.alignments.boxes - room[firsts]) * [1, -1, 1, -1] >= 0).all(axis=1)
        table = _with_rows(local, firsts, free)
        rows = np.setdiff1d(np.arange(len(local)), firsts[may_stand])
        # A hit that drifts off within its own limits is held to its local box.
        for limits in (room, local.alignments.boxes):
            if len(rows):
                some = local.take(rows)
                refined = self._checked(some, self.aligner.realign_in_place(some, limits[rows], self.context))
                table = _with_rows(table, rows, refined)
                rows = rows[has_left(some.alignments, refined.alignments)]
        return table.take(np.argsort(order))

    def _checked(self, local: Table, found: Alignments) -> Table:
        """Return the hits with the aligner's new alignments, and their old scores."""
        if found is local.alignments:
            return local
        contracts.check_realignments(self.aligner, found, len(local))
        found = replace(found, pairs=local.alignments.pairs, scores=local.alignments.scores)
        contracts.check_alignments(self.aligner, found, self.pairs, self.profiles, self.context.targets)
        return local.with_alignments(found)

    def _moved_freely(self, local: Table) -> tuple[Table, Array]:
        """Realign hits of distinct pairs. Return them with the scores of their new places, and which may stand so."""
        table = self._checked(local, self.aligner.realign(local, self.context))
        left = has_left(local.alignments, table.alignments)
        if not left.any():
            return table, ~left
        moved = table.alignments.take(np.flatnonzero(left))
        within = self.context.align_within(
            self.profiles, self.pairs.take(moved.pairs), moved.boxes, np.ones(len(moved), np.int64)
        )
        there = self.scored(replace(within, pairs=moved.pairs[within.pairs]))
        rows = np.searchsorted(local.alignments.pairs, there.alignments.pairs)
        found, evalues = table.alignments.take(rows), there.column("evalue")
        is_significant = evalues <= SIGNIFICANT_EVALUE
        was_significant = local.column("evalue")[rows] <= SIGNIFICANT_EVALUE
        # Whoever lifts the limit on E-values asks for the best superposition, however weak its evidence.
        is_weakened = was_significant & ~is_significant & math.isfinite(self.evalue)
        # Stray pairs can stretch the new ranges over the old place, whose evidence must not count.
        is_borrowed = is_significant & has_left(there.alignments, found)
        may_stand = ~left
        may_stand[rows] = (evalues <= self.evalue) & ~is_weakened & ~is_borrowed
        return _with_rows(table, rows, there.with_alignments(replace(found, scores=there.alignments.scores))), may_stand
