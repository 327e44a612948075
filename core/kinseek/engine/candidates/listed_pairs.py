"""Pairs that the user lists take the place of a prefilter's candidates."""

from collections.abc import Iterator

import numpy as np

from kinseek.config.settings import ListedPairs
from kinseek.engine.batches import QueryBatch
from kinseek.jit import Array
from kinseek.plugin import Pairs, Segments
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


def segment_pairs(listed: ListedPairs, queries: QueryBatch, indices: Array, targets: Segments) -> Iterator[Pairs]:
    """Pair each of these query segments with every segment of its record's targets, some whole queries at a time."""
    records = _records_of(queries.segments, indices).tolist()
    distinct = np.unique(np.array(records, np.int64))
    of_record = {
        record: _segments_of(targets, some)
        for record, some in zip(distinct.tolist(), listed.targets_of(queries.encoded, distinct), strict=True)
    }
    counts = np.array([len(of_record[record]) for record in records], np.int64)
    for run in np.split(np.arange(len(records)), np.flatnonzero(np.diff(np.cumsum(counts) // _PAIRS_AT_ONCE)) + 1):
        chosen = np.concatenate([counts[:0], *(of_record[records[query]] for query in run.tolist())])
        yield Pairs(run.repeat(counts[run]), chosen, np.zeros_like(chosen))


def transposed(listed: ListedPairs, queries: EncodedRecords) -> ListedPairs:
    """Return the pairs of this batch of queries for a search the other way round, in which they are the targets."""
    lists = listed.targets_of(queries, np.arange(len(queries)))
    targets, owners = np.concatenate(lists), np.arange(len(queries)).repeat(list(map(len, lists)))
    order = np.argsort(targets, kind="stable")
    targets, owners = targets[order], owners[order]

    def queries_of(_: EncodedRecords, chosen: Array) -> list[Array]:
        bounds = (np.searchsorted(targets, chosen, side).tolist() for side in ("left", "right"))
        return [owners[start:stop] for start, stop in zip(*bounds, strict=True)]

    return listed._replace(targets_of=queries_of)
