"""A search of multimers turns the hits of single chains into assignments between whole complexes.

The complexes that a hit joins have all their chains aligned. The alphabet then assigns, superposes and realigns these.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from kinseek.config.settings import SearchSettings
from kinseek.engine.hits.hit_side import HitSide, string_array
from kinseek.engine.hits.table import ASSIGNMENT_COLUMNS, Table
from kinseek.engine.multimer.complexes import Complexes
from kinseek.engine.refining.realignment import has_left
from kinseek.engine.selection import coverage_by_mode
from kinseek.jit import Array
from kinseek.plugin import Assignments, ComplexChains, ComplexPairs, Pairs, SearchContext, offsets_of, split_by_size
from kinseek.plugin.ragged import concatenate_ranges, places_in_groups, run_starts
from kinseek.scoring import statistics

_CHAIN_PAIRS_AT_ONCE = 1 << 12
_FIRST_OF_ASSIGNMENT, _QUERY_COMPLEX = "first of its assignment", "number of its query complex"
"""These values of a table are no columns."""


def assigned_hits(
    hits: Table, targets: Complexes, align: Callable[[Pairs], Table], context: SearchContext, settings: SearchSettings
) -> Table:
    """Return a row for each pair of chains of each assignment, sorted by query chain and then by assignment."""
    queries = Complexes.of(hits.query.encoded)
    keys = queries.of_record[hits.query.indices] << 32 | targets.of_record[hits.target.indices]
    joined = np.unique(keys)
    sizes = np.stack([queries.sizes[joined >> 32], targets.sizes[joined & 0xFFFFFFFF]])
    wanted = _may_pass(sizes, np.stack([queries.lengths[joined >> 32], targets.lengths[joined & 0xFFFFFFFF]]), settings)
    runs = split_by_size(joined[wanted], sizes[:, wanted].prod(axis=0), _CHAIN_PAIRS_AT_ONCE)

    def assign(some: Array) -> Table:
        table, pairs = _align_all_chains(hits.take(np.flatnonzero(np.isin(keys, some))), some, queries, targets, align)
        found = context.alphabet.assign_chains(table, pairs)
        table = _assigned_rows(table, found, queries.chains_of(some >> 32), targets.chains_of(some & 0xFFFFFFFF))
        return _tabulate(table, found, queries, targets, settings)

    return _numbered(Table.join(context.workers.map(assign, runs or [joined[wanted]])))


def _judged_sides(settings: SearchSettings) -> list[int]:
    """Return the sides whose TM-scores must meet the thresholds: 0 for the query, and 1 for the target."""
    return {1: [1], 2: [0]}.get(settings.cov_mode, [0, 1])


def _may_pass(sizes: Array, lengths: Array, settings: SearchSettings) -> Array:
    """Return which pairs of complexes could pass, given a row of chain counts and one of lengths for each side."""
    sides = _judged_sides(settings)
    passes = sizes.min(axis=0) >= max(settings.min_aligned_chains or 1, 1 + settings.monomer_include_mode)
    passes &= lengths.min(axis=0) >= (settings.multimer_tm_threshold or 0) * lengths[sides].max(axis=0)
    return passes & (sizes[0] == sizes[1]) if settings.chain_tm_threshold and len(sides) == 2 else passes


def _align_all_chains(
    found: Table, keys: Array, queries: Complexes, targets: Complexes, align: Callable[[Pairs], Table]
) -> tuple[Table, ComplexPairs]:
    """Add to the `found` hits the other alignments between the pairs of complexes in the sorted `keys`."""
    query, target = keys >> 32, keys & 0xFFFFFFFF
    counts = queries.sizes[query] * targets.sizes[target]
    i, j = np.divmod(concatenate_ranges(0 * counts, counts), np.repeat(targets.sizes[target], counts))
    i, j = i + np.repeat(queries.offsets[query], counts), j + np.repeat(targets.offsets[target], counts)
    found = found.take(np.unique(known := found.query.indices << 32 | found.target.indices, return_index=True)[1])
    others = np.setdiff1d(queries.chains[i] << 32 | targets.chains[j], known)
    table = Table.join([found, align(Pairs(others >> 32, others & 0xFFFFFFFF, 0 * others))])
    owners = queries.of_record[table.query.indices] << 32 | targets.of_record[table.target.indices]
    order = np.lexsort((table.target.indices, table.query.indices, owners))
    lengths = np.column_stack([queries.lengths[query], targets.lengths[target]])
    offsets = np.append(np.searchsorted(owners[order], keys), len(table))
    table = table.take(order)
    sides = _chains(table.query, offsets, queries, query), _chains(table.target, offsets, targets, target)
    return table, ComplexPairs(offsets, lengths, order < len(found), table.query.indices, queries.of_record, sides)


def _chains(hits: HitSide, hit_offsets: Array, complexes: Complexes, chosen: Array) -> ComplexChains:
    """Return the chains of the `chosen` complexes, which are one side of each pair."""
    records, sizes, pairs = complexes.chains_of(chosen), complexes.sizes[chosen], np.arange(len(chosen))
    distinct, places = np.unique(records, return_inverse=True)
    keys, hit_keys = pairs.repeat(sizes) << 32 | records, pairs.repeat(np.diff(hit_offsets)) << 32 | hits.indices
    return ComplexChains(offsets_of(sizes), hits.encoded.take(distinct), places, np.searchsorted(keys, hit_keys))


def _assigned_rows(table: Table, found: Assignments, query_chains: Array, target_chains: Array) -> Table:
    """Return a hit for each assigned pair of chains. The last arguments have the record of each of `ComplexChains`."""
    local = table.take(found.hits.clip(0))
    if found.alignments is None or found.chains is None:
        return local
    # Chains that only their places have matched have no evidence of their own.
    has_evidence = (found.hits >= 0) & ~has_left(local.alignments, found.alignments)
    scores = local.alignments.scores * has_evidence
    table = replace(
        local,
        query=replace(local.query, indices=query_chains[found.chains[:, 0]]),
        target=replace(local.target, indices=target_chains[found.chains[:, 1]]),
    ).with_alignments(replace(found.alignments, pairs=local.alignments.pairs, scores=scores))
    nats = -np.log(table.query.lengths * statistics.TYPICAL_LENGTH)  # This is 0 bits.
    for name, none in (("evalue", statistics.evalues(nats, len(table.target.segments))), ("bits", 0.0)):
        table.values[name] = np.where(has_evidence, table.values[name], none)
    return table


def _tabulate(
    table: Table, found: Assignments, queries: Complexes, targets: Complexes, settings: SearchSettings
) -> Table:
    """Return the hits of the assignments that meet the thresholds, with the columns that describe them."""
    counts = np.diff(found.offsets)
    owners, firsts = np.repeat(np.arange(len(counts)), counts), found.offsets[:-1]
    sides = (table.query, queries), (table.target, targets)
    numbers = [complexes.of_record[side.indices[firsts]] for side, complexes in sides]
    lengths = np.array([queries.lengths[numbers[0]], targets.lengths[numbers[1]]])
    sizes = np.array([queries.sizes[numbers[0]], targets.sizes[numbers[1]]])
    coverages = np.array([np.bincount(owners, np.diff(side.bounds)[:, 0], len(counts)) for side, _ in sides]) / lengths

    def listed(texts: Iterable[str]) -> Array:
        words = list(texts)
        return string_array(",".join(words[start:stop]) for start, stop in pairwise(found.offsets.tolist()))

    def decimals(rows: Array) -> Array:
        return string_array(",".join(f"{value:.6f}" for value in row) for row in (rows.round(6) + 0.0).tolist())

    columns = (
        *(string_array(each.names(side.encoded, n)) for (side, each), n in zip(sides, numbers, strict=True)),
        *(listed(_chain_names(side)) for side, _ in sides),
        *found.tmscores.T,
        decimals(found.motions[:, :9]),
        decimals(found.motions[:, 9:]),
        *coverages,
        *(listed(f"{score:.5f}" for score in scores) for scores in found.chain_tmscores.T.tolist()),
        found.interface_lddts,
    )
    table.values.update({name: values[owners] for name, values in zip(ASSIGNMENT_COLUMNS, columns, strict=False)})
    table.values[_QUERY_COMPLEX], table.values[_FIRST_OF_ASSIGNMENT] = numbers[0][owners], places_in_groups(owners) == 0
    passes = _passes_thresholds(found, sizes, settings)
    passes &= (
        coverage_by_mode(coverages[0], coverages[1], lengths[0], lengths[1], settings.cov_mode) >= settings.coverage
    )
    return table.take(np.flatnonzero(passes[owners]))


def _chain_names(side: HitSide) -> Iterable[str]:
    names = side.encoded.label("chain")
    return (names[record] or "A" for record in side.indices.tolist())


def _passes_thresholds(found: Assignments, sizes: Array, settings: SearchSettings) -> Array:
    """Return which assignments pass. `sizes` has a row of their queries' chain counts, and one of their targets'."""
    counts, least_chains = np.diff(found.offsets), settings.min_aligned_chains or 1
    sides = _judged_sides(settings)
    passes = (counts >= least_chains) & (counts >= settings.min_assigned_chains_ratio * sizes[0] - 1e-9)
    passes &= found.tmscores[:, sides].min(axis=1) >= (settings.multimer_tm_threshold or 0)
    passes &= found.interface_lddts >= (settings.interface_lddt_threshold or 0) * (sizes[0] > 1)
    if settings.chain_tm_threshold:
        is_good = found.chain_tmscores[:, sides].min(axis=1) >= settings.chain_tm_threshold
        good = np.bincount(np.repeat(np.arange(len(counts)), counts), is_good, len(counts))
        passes &= good == sizes.max(axis=0) if len(sides) == 2 else good >= least_chains
    return passes


def _numbered(table: Table) -> Table:
    """Number each query complex's assignments, best first, and sort the hits."""
    is_first = table.values[_FIRST_OF_ASSIGNMENT]
    complexes = table.values[_QUERY_COMPLEX][is_first]
    scores = (-table.values[name][is_first].round(5) for name in ("complexttmscore", "complexqtmscore"))
    order, numbers = np.lexsort((*scores, complexes)), np.empty(len(complexes), np.int64)
    numbers[order] = places_in_groups(complexes[order])
    table.values["complexassignid"] = numbers[np.cumsum(is_first) - 1]
    return table.take(np.lexsort((table.values["complexassignid"], table.query.indices)))


def _one_hit_per_assignment(table: Table) -> Table:
    """Return the first hit of each assignment, sorted by query complex and then best first."""
    keys = table.values[_QUERY_COMPLEX] << 32 | table.values["complexassignid"]
    order = np.argsort(keys, kind="stable")
    return table.take(order[run_starts(keys[order])])


def report_lines(table: Table) -> bytes:
    """Return a line for each assignment, with the 14 columns of Foldseek's report."""
    table = _one_hit_per_assignment(table)
    rows = zip(*(table.column(name).tolist() for name in ASSIGNMENT_COLUMNS), strict=True)
    fields = ((f"{value:.5f}" if isinstance(value, float) else str(value) for value in row) for row in rows)
    return "".join("\t".join(row) + "\n" for row in fields).encode()
