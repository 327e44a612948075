"""These functions decide which hits are reported, and in what order."""

import numpy as np

from kinseek.config.settings import SearchSettings
from kinseek.engine.hits import range_culling
from kinseek.engine.hits.hit_side import HitSide
from kinseek.engine.hits.table import Table
from kinseek.jit import Array, kernel
from kinseek.plugin import Pairs, SearchContext, Segments
from kinseek.plugin.ragged import places_in_groups
from kinseek.plugin.sorting import lexical_order


def has_one_hit_per_pair(queries: Segments, targets: Segments, settings: SearchSettings) -> bool:
    """Return whether aligners give only a pair's best alignment, as they do for two proteins unless asked for more."""
    return not (queries.origins or targets.origins or settings.plugin_options.get("alt_ali"))


def best_hit_counts_copies(profiles: Segments, context: SearchContext, settings: SearchSettings) -> bool:
    """Return whether a domain's best hit in a protein has the evidence of all its copies, as in hmmsearch.

    It has not if the user asked for each copy to be judged alone, or if the proteins are the queries.
    """
    alt_ali = (settings.plugin_options if context.pairwise else settings.given).get("alt_ali")
    return not (profiles.origins or context.targets.origins or alt_ali)


def _covered(side: HitSide, of_orfs: bool) -> tuple[Array, Array]:
    """Return the share that each hit covers, and the length that it is a share of, in the letters that are compared."""
    if of_orfs:
        lengths = side.segments.lengths[side.indices]
        return np.diff(side.bounds)[:, 0] / lengths, lengths
    return side.coverage, side.compared_lengths


def passes_filters(table: Table, settings: SearchSettings) -> Array:
    """Return, for each hit, whether it meets the thresholds for E-value, identity, length and coverage."""
    passes = table.column("evalue") <= settings.evalue
    if settings.min_seq_id:
        passes &= table.column("fident") >= settings.min_seq_id
    if settings.min_aln_len:
        passes &= table.column("alnlen") >= settings.min_aln_len
    if settings.coverage and not settings.multimer:  # There it applies to whole complexes.
        of_query, query_lengths = _covered(table.query, settings.per_orf and table.is_translated("query"))
        of_target, target_lengths = _covered(table.target, settings.per_orf and table.is_translated("target"))
        covered = coverage_by_mode(of_query, of_target, query_lengths, target_lengths, settings.cov_mode)
        passes &= covered >= settings.coverage
    return passes


def passing_hits(table: Table, settings: SearchSettings) -> Table:
    """Return the hits that pass the filters."""
    return table.where(passes_filters(table, settings))


def coverage_by_mode(
    of_query: Array, of_target: Array, query_lengths: Array, target_lengths: Array, mode: int
) -> Array:
    """Return the value that -c applies to in this --cov-mode, from each side's covered share and length."""
    if mode < 3:
        return (np.minimum(of_query, of_target), of_target, of_query)[mode]
    ratios = target_lengths / query_lengths, query_lengths / target_lengths
    ratio = (*ratios, np.minimum(*ratios))[mode - 3]
    return np.where(ratio <= 1, ratio, 0)


def accepted_hits(table: Table, pairs: Pairs, settings: SearchSettings) -> Table:
    """Return the hits that pass the filters, up to each query's first run of `max_rejected` candidates that fail."""
    kept = np.flatnonzero(passes_filters(table, settings))
    if limit := settings.max_rejected:
        indices = table.alignments.pairs[kept]
        queries = pairs.queries[indices]
        previous = np.maximum(np.concatenate([[-1], indices])[:-1], np.searchsorted(pairs.queries, queries) - 1)
        latest_stopped = np.maximum.accumulate(np.where(indices - previous > limit, queries, -1))
        kept = kept[latest_stopped != queries]
    return table if len(kept) == len(table) else table.take(kept)


def rank_hits(
    table: Table, most_targets: int | None, most_hits: int | None, per_orf: bool = False, by: str | None = None
) -> tuple[Table, set[int]]:
    """Sort the hits by query record and best first, with ties in target order, and apply the limits.

    `most_targets` applies to each segment of a query, and `most_hits` to each record, or with `per_orf` to each ORF.
    The best have the lowest E-value, or the highest value in the column `by`.
    Also return the query records that had more than `most_targets` targets.
    """
    query, target = table.query, table.target
    ties = (target.indices, query.indices, target.bounds[:, 0], query.bounds[:, 0])
    keys = (*([-table.column(by)] if by and len(table) else []), table.column("evalue"), -table.values["bits"], *ties)
    order, cut = np.arange(len(table)), set[int]()
    if most_targets:
        order = lexical_order((query.indices, *keys))
        pairs = query.indices[order] << 32 | target.indices[order]
        _, firsts, pair_of = np.unique(pairs, return_index=True, return_inverse=True)
        places = np.zeros(len(order), np.int64)
        places[np.sort(firsts)] = places_in_groups(query.indices[order[np.sort(firsts)]])
        within = places[firsts[pair_of]] < most_targets
        order, cut = order[within], set(query.records[order[~within]].tolist())
    order = order[lexical_order([key[order] for key in (query.records, *keys)])]
    if most_hits:
        groups = (query.indices if per_orf and table.is_translated("query") else query.records)[order]
        places, by_group = np.empty(len(order), np.int64), np.argsort(groups, kind="stable")
        places[by_group] = places_in_groups(groups[by_group])
        order = order[places < most_hits]
    return table.take(order), cut


def truncated_queries(significant: Table, pairs: Pairs, limit: int) -> set[int]:
    """Return the query records whose candidates are mostly significant even in the last tenth of a full list."""
    hit, tail = significant.alignments.pairs, -(-limit // 10)
    late = (np.diff(hit, prepend=-1) > 0) & (pairs.places()[hit] >= limit - tail)
    queries = pairs.queries[hit]
    return set(significant.query.records[2 * np.bincount(queries, late)[queries] >= tail].tolist())


def overlapping(keys: Array, boxes: Array, old_keys: Array, old_boxes: Array) -> Array:
    """Return which boxes overlap, on both sides, an old box with the same key. Boxes are as in `Alignments`."""
    order, found = np.argsort(old_keys, kind="stable"), np.empty(len(keys), bool)
    old_keys, old_boxes = old_keys[order], old_boxes.take(order, axis=0)
    _find_overlaps(np.searchsorted(old_keys, keys), keys, np.ascontiguousarray(boxes), old_keys, old_boxes, found)
    return found


def boxes_overlap(one: Array, other: Array) -> bool:
    return one[0] < other[1] and other[0] < one[1] and one[2] < other[3] and other[2] < one[3]


@kernel
def _find_overlaps(firsts: Array, keys: Array, boxes: Array, old_keys: Array, old_boxes: Array, found: Array) -> None:
    for row in range(len(keys)):
        old, found[row] = firsts[row], False
        while old < len(old_keys) and old_keys[old] == keys[row] and not found[row]:
            found[row] = boxes_overlap(boxes[4 * row :], old_boxes[4 * old :])
            old += 1


def located(table: Table) -> tuple[Array, Array]:
    """Return each hit's pair of records, and its box in them. Boxes of different frames never overlap."""
    boxes = np.empty((len(table), 4), np.int64)
    for side, ranges in ((table.query, boxes[:, :2]), (table.target, boxes[:, 2:])):
        ranges[:] = record_ranges(side) if side.segments.origins else side.bounds
        if side.segments.origins:
            ranges += side.frames[:, None].astype(np.int64) << 40
    return table.query.records.astype(np.int64) << 32 | table.target.records, boxes


def new_rows(found: Table, known: Table) -> Array:
    """Return the rows of the hits that overlap no known hit of the same records in the same frames."""
    has_known_hits = np.zeros(len(found.query.encoded), bool)
    has_known_hits[known.query.records] = True
    rows, is_new = has_known_hits[found.query.records].nonzero()[0], np.ones(len(found), bool)
    has_new_hits = np.zeros(len(has_known_hits), bool)
    has_new_hits[found.query.records[rows]] = True
    is_new[rows] = ~overlapping(*located(found.take(rows)), *located(known.where(has_new_hits[known.query.records])))
    return is_new.nonzero()[0]


def best_hits(table: Table, settings: SearchSettings, ignored: Array | None = None) -> Table:
    """Rank the hits, and keep those that `max_accept` and `top` allow.

    Hits of the `ignored` target records outrank no others.
    """
    most = settings.max_accept
    table, _ = rank_hits(table, None, None if settings.range_culling else most, settings.per_orf, settings.rank_by)
    if not settings.range_culling and settings.top is None:
        return table
    ranges = record_ranges(table.query) if settings.range_culling else np.tile([0, 1], (len(table), 1))
    counted = None if ignored is None else ~ignored[table.target.records]
    top = settings.top if settings.top is not None or most else 0
    most = most if settings.range_culling else None
    dropped = range_culling.outranked(table.query.records, ranges, table.column("bits"), most, top, counted)
    return table.take(np.flatnonzero(~dropped))


def record_ranges(side: HitSide) -> Array:
    """Return the start and the exclusive end of each hit in its record, whichever its strand."""
    return np.column_stack([np.minimum(*side.ends) - 1, np.maximum(*side.ends)])
