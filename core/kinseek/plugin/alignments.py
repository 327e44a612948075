"""Prefilters return `Pairs`, and aligners return `Alignments`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin.ragged import join_offsets, places_in_groups, run_starts, take_ragged
from kinseek.plugin.sorting import lexical_order
from kinseek.plugin.stretches import places_in_stretches

_TARGET_BITS = 36


def _is_sorted(values: Array) -> bool:
    return len(values) < 2 or not np.count_nonzero(values[1:] < values[:-1])


class GapCosts(NamedTuple):
    """A gap of n residues costs `open + (n - 1) * extend`, with `1 <= extend <= open <= 127`."""

    open: int
    extend: int


class Seeds(NamedTuple):
    """Seeds tell where pairs match. Pair p owns rows `offsets[p]` to `offsets[p + 1]` of `positions`.

    `positions` is int64 of shape (seeds, 2). Each row has a query position and a target position, counted from 0.
    """

    offsets: Array
    positions: Array


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs are the candidates for alignment. They are sorted by query, with each query's most promising pair first.

    `queries` holds int64 indices of profiles, and `targets` int64 indices of target segments.
    """

    queries: Array
    targets: Array
    scores: Array
    """This is each pair's ungapped score, or 0 if unknown. It may guide the work, but never changes an alignment."""
    seeds: Seeds | None = None
    """These are for aligners that extend seeds. A pair that has any must have some in each of its separate matches."""
    spans: Array | None = None
    """This is int64 of shape (pairs, 2): where each pair's best match starts and stops in the query.

    Pairs that have spans compete for `max_seqs` only with those in the same stretch of their query.
    """

    def __len__(self) -> int:
        return len(self.queries)

    @staticmethod
    def all(query_count: int, target_count: int) -> "Pairs":
        """Return every pair of a query and a target."""
        queries, targets = np.divmod(np.arange(query_count * target_count), target_count)
        return Pairs(queries, targets, np.zeros_like(queries))

    def places(self) -> Array:
        """Return each pair's position among the pairs of its query, counted from 0."""
        return places_in_groups(self.queries)

    def take(self, chosen: Array) -> "Pairs":
        seeds = self.seeds and Seeds(*take_ragged(self.seeds.offsets, chosen, self.seeds.positions))
        spans = None if self.spans is None else self.spans[chosen]
        return Pairs(self.queries[chosen], self.targets[chosen], self.scores[chosen], seeds, spans)

    def best(self, ranks: Array, keep: int) -> "Pairs":
        """Keep at most `keep` distinct pairs for each query, ordered by falling `ranks` and then by target.

        With `spans`, keep each pair that is among that many best in some stretch of its query.
        """
        keys = self.queries.astype(np.int64) << _TARGET_BITS | self.targets
        if np.count_nonzero(keys[1:] <= keys[:-1]):
            order = lexical_order((keys, -ranks))
            order = order[run_starts(keys[order])]
            order = order[lexical_order((self.queries[order], -ranks[order]))]
        else:
            order = lexical_order((self.queries, -ranks))
        places = places_in_groups(self.queries[order])
        if self.spans is not None and (places >= keep).any():
            places = places_in_stretches(self.queries[order], self.spans[order]).best
        return self.take(order[places < keep])

    @staticmethod
    def join(parts: Sequence["Pairs"]) -> "Pairs":
        """Return the pairs of all parts, sorted by query and otherwise in the order given."""
        has_seeds, has_spans = any(part.seeds for part in parts), any(part.spans is not None for part in parts)
        filled = [part for part in parts if len(part)]
        has_all_fields = filled and (has_seeds, has_spans) == (bool(filled[0].seeds), filled[0].spans is not None)
        if len(filled) == 1 and has_all_fields and _is_sorted(filled[0].queries):
            return filled[0]
        columns = zip(*((part.queries, part.targets, part.scores) for part in parts), strict=True)
        queries, targets, scores = map(np.concatenate, columns) if parts else np.zeros((3, 0), np.int64)
        seeds = None
        if has_seeds:
            each = [
                part.seeds or Seeds(np.zeros(len(part) + 1, np.int64), np.zeros((0, 2), np.int64)) for part in parts
            ]
            seeds = Seeds(
                join_offsets(some.offsets for some in each), np.concatenate([some.positions for some in each])
            )
        spans = None
        if has_spans:  # Empty spans at 0 compete as the pairs of a whole query do.
            spans = np.concatenate([np.zeros((len(p), 2), np.int64) if p.spans is None else p.spans for p in parts])
        joined = Pairs(queries, targets, scores, seeds, spans)
        return joined if _is_sorted(queries) else joined.take(np.argsort(queries, kind="stable"))


@dataclass(frozen=True, eq=False)
class Alignments:
    """Alignments hold traced local alignments, with a row for each. All arrays are int64, except `runs`."""

    MATCH: ClassVar[int] = 0
    INSERTION: ClassVar[int] = 1
    """In an insertion, query residues stand against a gap."""
    DELETION: ClassVar[int] = 2
    """In a deletion, target residues stand against a gap."""

    pairs: Array
    """This is the index of the pair that each alignment belongs to."""
    scores: Array
    boxes: Array
    """This has the shape (alignments, 4): query start and end, then target start and end, in the segments.

    Positions count from 0, and ends are exclusive.
    """
    runs: Array
    """These are all CIGARs, end to end, as uint32 `length << 2 | operation`. `run_offsets` divides them."""
    run_offsets: Array

    def __len__(self) -> int:
        return len(self.pairs)

    def take(self, chosen: Array) -> "Alignments":
        offsets, runs = take_ragged(self.run_offsets, chosen, self.runs)
        return Alignments(self.pairs[chosen], self.scores[chosen], self.boxes.take(chosen, axis=0), runs, offsets)

    def of_pairs(self, chosen: Array) -> "Alignments":
        """Return the alignments of `pairs.take(chosen)` as those of `pairs`."""
        return Alignments(chosen[self.pairs], self.scores, self.boxes, self.runs, self.run_offsets)

    def by_pair(self) -> "Alignments":
        """Return the alignments in the order of their pairs."""
        return self if _is_sorted(self.pairs) else self.take(np.argsort(self.pairs, kind="stable"))

    @staticmethod
    def join(parts: Sequence["Alignments"]) -> "Alignments":
        if not parts:
            none = np.zeros(0, np.int64)
            return Alignments(none, none, none.reshape(0, 4), none.astype(np.uint32), np.zeros(1, np.int64))
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        columns = zip(*((part.pairs, part.scores, part.boxes, part.runs) for part in parts), strict=True)
        pairs, scores, boxes, runs = map(np.concatenate, columns)
        return Alignments(pairs, scores, boxes, runs, join_offsets(part.run_offsets for part in parts))
