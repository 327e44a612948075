"""These functions turn edges into clusters.

Throughout, `representative_of` has the index of each record's representative, or UNASSIGNED while it has none.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Workers, offsets_of
from kinseek.plugin.ragged import run_starts
from kinseek.workflows.clustering.sorting import map_by_key, stable_order

SET_COVER, COMPONENTS, BY_LENGTH = 0, 1, 2
UNASSIGNED = -1


class Edges(NamedTuple):
    """Each edge says that a member may join a representative.

    The three arrays are int64, with a value for each edge.
    """

    representatives: Array
    members: Array
    scores: Array

    def take(self, chosen: Array | slice) -> "Edges":
        return Edges(*(column[chosen] for column in self))

    def swapped(self) -> "Edges":
        return Edges(self.members, self.representatives, self.scores)

    @property
    def pair_keys(self) -> Array:
        """Return an integer for each edge's pair, which sorts by representative and then by member."""
        return self.representatives << 32 | self.members

    def without(self, others: "Edges", workers: Workers) -> "Edges":
        """Return the edges whose pairs are not among the `others`."""
        count = len(self.members)
        if not (count and len(others.members)):
            return self
        pairs, is_kept = np.concatenate([self.pair_keys, others.pair_keys]), np.empty(count, bool)

        def compare(rows: Array) -> None:
            own = rows[rows < count]
            unwanted = np.sort(np.append(pairs[rows[rows >= count]], np.iinfo(np.int64).max))
            is_kept[own] = unwanted[np.searchsorted(unwanted, pairs[own])] != pairs[own]

        map_by_key(compare, pairs, workers)
        return self.take(is_kept)

    def distinct(self, workers: Workers) -> "Edges":
        """Return each pair once, with its best score, in sorted order, and leave out edges from a record to itself."""

        def distinct_among(rows: Array) -> Edges:
            edges = self.take(rows)
            edges = edges.take(np.argsort(edges.pair_keys))
            starts = run_starts(edges.representatives, edges.members)
            edges = edges.take(starts)._replace(scores=np.fmax.reduceat(edges.scores, starts))
            return edges.take(edges.representatives != edges.members)

        return Edges.join(map_by_key(distinct_among, self.representatives, workers))

    @staticmethod
    def join(parts: "list[Edges]") -> "Edges":
        return Edges(*map(np.concatenate, zip(*parts, np.zeros((3, 0), np.int64), strict=True)))


def by_rank(records: Array, ranks: Array) -> Array:
    """Return these distinct records in the order of their ranks. All records' `ranks` are a permutation."""
    ordered = np.full(len(ranks), -1)
    ordered[ranks[records]] = records
    return ordered[ordered >= 0]


def attach(representative_of: Array, edges: Edges, ranks: Array, workers: Workers) -> None:
    """Give each unassigned record the best representative that has an edge to it."""

    # No record becomes a representative here, so the parts do not affect each other.
    def attach_among(rows: Array) -> None:
        some = edges.take(rows)
        some = some.take(
            (representative_of[some.members] == UNASSIGNED)
            & (representative_of[some.representatives] == some.representatives)
        )
        some = some.take(np.lexsort((ranks[some.representatives], -some.scores, some.members)))
        best = some.take(run_starts(some.members))
        representative_of[best.members] = best.representatives

    map_by_key(attach_among, edges.members, workers)


def assign(representative_of: Array, edges: Edges, ranks: Array, mode: int, workers: Workers) -> None:
    """Cluster all unassigned records, given distinct edges. Of equal choices, the record with the lowest rank wins.

    Each choice depends on the earlier ones, so one thread makes them, in one pass. The sorting around it is shared.
    """
    records = by_rank(np.flatnonzero(representative_of == UNASSIGNED), ranks)
    if mode == COMPONENTS:
        roots = np.arange(len(representative_of))
        _unite(edges.representatives, edges.members, roots)
        degrees = np.bincount(np.concatenate(edges[:2]), minlength=len(representative_of))
        records = records[stable_order(degrees.max() - degrees[records], workers)]
        leaders = np.full(len(roots), len(records))
        np.minimum.at(leaders, roots[records], np.arange(len(records)))
        representative_of[records] = records[leaders[roots[records]]]
        return
    covered = (representative_of != UNASSIGNED).view(np.uint8)
    covered[edges.members[representative_of[edges.representatives] == edges.representatives]] = True
    sizes = np.bincount(edges.representatives, minlength=len(representative_of))
    graph = offsets_of(sizes), edges.members[stable_order(edges.representatives, workers)]
    # With no gains to tell them apart, records are taken in the order of their ranks.
    gains = sizes * (mode == SET_COVER)
    _cover(
        graph,
        records,
        gains,
        covered,
        np.full(gains.max() + 1, -1),
        np.empty(len(representative_of), np.int64),
        representative_of,
    )
    attach(representative_of, edges, ranks, workers)


@kernel
def _cover(
    graph: tuple[Array, Array],
    records: Array,
    gains: Array,
    covered: Array,
    heads: Array,
    links: Array,
    representative_of: Array,
) -> None:
    """Run greedy set cover: repeatedly make the uncovered record that covers most others a representative.

    Records wait in a linked list for each gain, which can only fall.
    """
    offsets, members = graph
    for place in range(len(records) - 1, -1, -1):
        record = records[place]
        links[record], heads[gains[record]] = heads[gains[record]], record
    for level in range(len(heads) - 1, -1, -1):
        while heads[level] >= 0:
            record, gain = heads[level], 0
            heads[level] = links[record]
            if covered[record]:
                continue
            for edge in range(offsets[record], offsets[record + 1]):
                gain += 1 - covered[members[edge]]
            if gain < level:
                links[record], heads[gain] = heads[gain], record
                continue
            representative_of[record], covered[record] = record, 1
            for edge in range(offsets[record], offsets[record + 1]):
                covered[members[edge]] = 1


def _root(roots: Array, record: int) -> int:
    while roots[record] != record:
        roots[record] = roots[roots[record]]
        record = roots[record]
    return record


@kernel
def _unite(left: Array, right: Array, roots: Array) -> None:
    """Merge the sets at the two ends of each edge by union-find, and leave each record's root in `roots`."""
    for edge in range(len(left)):
        roots[_root(roots, left[edge])] = _root(roots, right[edge])
    for record in range(len(roots)):
        roots[record] = _root(roots, record)
