"""A query with several loci keeps the best `max_seqs` targets of each, where its prefilter tells where they match."""

from collections.abc import Sequence

import numpy as np

from kinseek.config.settings import SearchSettings
from kinseek.engine import selection
from kinseek.engine.batches import Found
from kinseek.engine.candidates import ties
from kinseek.engine.hits.table import Table
from kinseek.plugin import Pairs, Track
from kinseek.plugin.ragged import run_starts
from kinseek.plugin.sorting import lexical_order
from kinseek.plugin.stretches import places_in_stretches


def for_whole_queries(pairs: Pairs, limit: int) -> Pairs:
    """Return each query's first `limit` pairs, whichever stretches they lie in."""
    kept = np.flatnonzero(pairs.places() < limit) if pairs.spans is not None else pairs.queries
    return pairs if len(kept) == len(pairs) else pairs.take(kept)


def set_apart(listed: Pairs, limit: int) -> tuple[Pairs, Pairs]:
    """Return the list of the queries with one locus, and the list of those with several.

    The latter have a candidate that is beyond their first `limit`, but within that many in some stretch.
    """
    if listed.spans is None or not (is_late := listed.places() >= limit).any():
        return listed, Pairs.join([])
    stands_apart = places_in_stretches(listed.queries, listed.spans).best < limit
    are_spread = np.bincount(listed.queries, is_late & stands_apart)[listed.queries] > 0
    plain, spread = (listed.take(np.flatnonzero(chosen)) for chosen in (~are_spread, are_spread))
    return for_whole_queries(plain, ties.first_list_length(limit)), spread


def hits_by_stretch(listed: Pairs, significant: Table, limit: int, settings: SearchSettings) -> Found:
    """Return the accepted hits of the best `limit` targets in each stretch, given all `significant` hits of the list.

    The list has candidates to spare, and all are aligned, so that their hits and not their estimates decide.
    """
    found, hits = significant.alignments, selection.accepted_hits(significant, listed, settings)
    assert listed.spans is not None
    is_crowded = np.zeros(len(listed), bool)
    with_hits = found.pairs[run_starts(found.pairs)]
    is_crowded[with_hits] = places_in_stretches(listed.queries[with_hits], listed.spans[with_hits]).worst >= limit
    scores = np.zeros(len(listed), np.int64)
    np.maximum.at(scores, hits.alignments.pairs, hits.alignments.scores)
    order, is_kept = lexical_order((listed.queries, -scores, listed.targets)), np.zeros(len(listed), bool)
    is_kept[order] = places_in_stretches(listed.queries[order], listed.spans[order]).best < limit
    truncated = set(significant.query.records[is_crowded[found.pairs]].tolist())
    return Found(hits.take(np.flatnonzero(is_kept[hits.alignments.pairs])), truncated)


def counts_by_stretch(settings: SearchSettings, tracks: Sequence[Track]) -> bool:
    """Return whether `max_seqs` counts for each stretch of the queries, as its default does for DNA."""
    return settings.counts_by_stretch and tracks[0].is_nucleotide


def best_targets_by_stretch(table: Table, limit: int) -> Found:
    """Keep the hits of the best `limit` targets in each stretch."""
    query, target = table.query, table.target
    order = lexical_order((query.indices, table.column("evalue"), -table.values["bits"], target.indices))
    _, firsts, pair_of = np.unique(
        (query.indices << 32 | target.indices)[order], return_index=True, return_inverse=True
    )
    best, is_kept = order[np.sort(firsts)], np.zeros(len(table), bool)
    is_kept[best] = places_in_stretches(query.indices[best], query.bounds[best]).best < limit
    is_kept[order] = is_kept[order[firsts[pair_of]]]
    return Found(table.take(np.flatnonzero(is_kept)), set(query.records[~is_kept].tolist()))
