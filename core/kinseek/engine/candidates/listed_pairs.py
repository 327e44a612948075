"""Pairs that the user lists take the place of a prefilter's candidates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kinseek.engine.batches import Found
from kinseek.engine.candidates.base import HIT_TO_PAIR_BYTES, Candidates, Round
from kinseek.engine.hits.table import Table
from kinseek.jit import Array
from kinseek.plugin import Pairs, Prefilter, SearchContext, Segments, split_by_size
from kinseek.plugin.ragged import concatenate_ranges
from kinseek.store.encoded_records import EncodedRecords

BATCH_RESIDUES = 1 << 16
_PAIRS_AT_ONCE = 1 << 19


def _records_of(segments: Segments, indices: Array) -> Array:
    return segments.origins.record[indices] if segments.origins else indices


def _segments_of(segments: Segments, records: Array) -> Array:
    """Return the segments of these records, record by record."""
    if not segments.origins:
        return records
    starts, stops = (np.searchsorted(segments.origins.record, records, side) for side in ("left", "right"))
    return concatenate_ranges(starts, stops - starts)


@dataclass(frozen=True, eq=False)
class ListedPairs(Candidates):
    """Each segment of a query is paired with every segment of the targets that are listed for its record."""

    targets_of: Callable[[EncodedRecords, Array], Sequence[Array]]
    """Given queries and the indices of some of them, this returns an array of distinct targets for each."""
    usual_count: int
    """A query has about this many targets."""
    may_be_any_target = False

    def hits(self, search: Round) -> Found:
        records = _records_of(search.queries.segments, search.indices).tolist()
        distinct = np.unique(np.array(records, np.int64))
        lists = self.targets_of(search.queries.encoded, distinct)
        of_record = {
            record: _segments_of(search.context.targets, targets)
            for record, targets in zip(distinct.tolist(), lists, strict=True)
        }
        counts = np.array([len(of_record[record]) for record in records], np.int64)
        tables = []
        for run in split_by_size(np.arange(len(records)), counts, _PAIRS_AT_ONCE):
            targets = np.concatenate([counts[:0], *(of_record[records[query]] for query in run.tolist())])
            tables.append(search.accepted(Pairs(run.repeat(counts[run]), targets, np.zeros_like(targets))))
        return Found(Table.join(tables), set())

    def prepare(self, prefilter: Prefilter, context: SearchContext) -> None:
        """Do nothing, as the prefilter is not used."""

    def swapped(self, queries: EncodedRecords) -> Candidates:
        lists = self.targets_of(queries, np.arange(len(queries)))
        targets = np.concatenate(lists)
        order = np.argsort(targets, kind="stable")
        targets = targets[order]
        owners = np.arange(len(queries)).repeat(list(map(len, lists)))[order]

        def queries_of(_: EncodedRecords, chosen: Array) -> list[Array]:
            bounds = (np.searchsorted(targets, chosen, side).tolist() for side in ("left", "right"))
            return [owners[start:stop] for start, stop in zip(*bounds, strict=True)]

        return replace(self, targets_of=queries_of)

    def batch_residues(self, prefilter: Prefilter) -> int:
        return BATCH_RESIDUES

    def pairs_per_query(self, prefilter: Prefilter, context: SearchContext) -> int:
        return HIT_TO_PAIR_BYTES * self.usual_count
