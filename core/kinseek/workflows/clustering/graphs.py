"""These functions turn edges into clusters.

Throughout, `representative_of` has the index of each record's representative, or UNASSIGNED while it has none.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import offsets_of
from kinseek.plugin.ragged import run_starts

SET_COVER, COMPONENTS, BY_LENGTH = 0, 1, 2
UNASSIGNED = -1


class Edges(NamedTuple):
    """Each edge says that a member may join a representative.

    The three arrays are int64, with a value for each edge.
    """

    representatives: Array
    members: Array
    scores: Array

    def take(self, chosen: Array) -> "Edges":
        return Edges(*(column[chosen] for column in self))

    def swapped(self) -> "Edges":
        return Edges(self.members, self.representatives, self.scores)

    def without(self, others: "Edges") -> "Edges":
        """Return the edges whose pairs are not among the `others`."""
        keys, other_keys = (edges.representatives << 32 | edges.members for edges in (self, others))
        other_keys = np.sort(np.append(other_keys, np.iinfo(np.int64).max))
        return self.take(other_keys[np.searchsorted(other_keys, keys)] != keys)

    def distinct(self) -> "Edges":
        """Return each pair once, with its best score, in sorted order, and leave out edges from a record to itself."""
        edges = self.take(np.lexsort((-self.scores, self.representatives << 32 | self.members)))
        edges = edges.take(run_starts(edges.representatives, edges.members))
        return edges.take(edges.representatives != edges.members)

    @staticmethod
    def join(parts: "list[Edges]") -> "Edges":
        return Edges(*map(np.concatenate, zip(*parts, np.zeros((3, 0), np.int64), strict=True)))


def attach(representative_of: Array, edges: Edges, ranks: Array) -> None:
    """Give each unassigned record the best representative that has an edge to it."""
    edges = edges.take(
        (representative_of[edges.members] == UNASSIGNED)
        & (representative_of[edges.representatives] == edges.representatives)
    )
    edges = edges.take(np.lexsort((ranks[edges.representatives], -edges.scores, edges.members)))
    best = edges.take(run_starts(edges.members))
    representative_of[best.members] = best.representatives


def assign(representative_of: Array, edges: Edges, ranks: Array, mode: int) -> None:
    """Cluster all unassigned records, given distinct edges. Of equal choices, the record with the lowest rank wins."""
    records = np.flatnonzero(representative_of == UNASSIGNED)
    records = records[np.argsort(ranks[records])]
    if mode == COMPONENTS:
        roots = np.arange(len(representative_of))
        _unite(edges.representatives, edges.members, roots)
        degrees = np.bincount(np.concatenate(edges[:2]), minlength=len(representative_of))
        records = records[np.argsort(-degrees[records], kind="stable")]
        _, leaders, places = np.unique(roots[records], return_index=True, return_inverse=True)
        representative_of[records] = records[leaders][places]
        return
    covered = (representative_of != UNASSIGNED).view(np.uint8)
    covered[edges.members[representative_of[edges.representatives] == edges.representatives]] = True
    sizes = np.bincount(edges.representatives, minlength=len(representative_of))
    graph = offsets_of(sizes), edges.members[np.argsort(edges.representatives, kind="stable")]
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
    attach(representative_of, edges, ranks)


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
