"""Join the diagonals of each pair into its best chain, whose score is nearer to the alignment's than any one's is."""

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import GapCosts, Pairs, Seeds, offsets_of
from kinseek_plugins.prefilters.kmer.rescoring import COLUMNS, DIAGONAL, QUERY, SCORE, START, STOP, TARGET

LOOK_BACK = 32
"""A diagonal may follow any of this many that start before it in the query."""
TOO_MANY_DIAGONALS = 32
"""Two tandem repeats match on hundreds of diagonals. From this many on, aligning a pair costs less than chaining it."""


def distinct_diagonals(rows: Array) -> Array:
    """Return each of the rescorer's rows once, sorted by query, target, start and diagonal."""
    order = np.argsort(rows[:, QUERY] << 40 | rows[:, TARGET])
    distinct = np.empty_like(rows)
    return distinct[: _sort_within_pairs(rows, order, distinct)]


def _key(row: Array) -> int:
    return (row[START] << 40) + row[DIAGONAL]


def _same_pair(row: Array, other: Array) -> bool:
    return row[QUERY] == other[QUERY] and row[TARGET] == other[TARGET]


@kernel
def _sort_within_pairs(rows: Array, order: Array, distinct: Array) -> int:
    filled = first = 0
    for index in range(len(order)):
        row = rows[COLUMNS * order[index] :]
        if filled and not _same_pair(row, distinct[COLUMNS * first :]):
            first = filled
        place = filled
        while place > first and _key(distinct[COLUMNS * (place - 1) :]) > _key(row):
            place -= 1
        if place > first and _key(distinct[COLUMNS * (place - 1) :]) == _key(row):
            continue
        for at in range(COLUMNS * filled - 1, COLUMNS * place - 1, -1):
            distinct[at + COLUMNS] = distinct[at]
        for column in range(COLUMNS):
            distinct[COLUMNS * place + column] = row[column]
        filled += 1
    return filled


def without_repeats(rows: Array) -> tuple[Array, Pairs]:
    """Split distinct, sorted rows into those to chain, and the pairs that have too many diagonals, without scores."""
    keys = rows[:, QUERY] << 40 | rows[:, TARGET]
    if not np.count_nonzero(keys[TOO_MANY_DIAGONALS - 1 :] == keys[: max(0, len(keys) + 1 - TOO_MANY_DIAGONALS)]):
        return rows, Pairs.join([])
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    counts = np.diff(starts, append=len(rows))
    is_repeat = counts >= TOO_MANY_DIAGONALS
    firsts = starts[is_repeat]
    repeats = Pairs(rows[firsts, QUERY], rows[firsts, TARGET], 0 * firsts)
    return rows.take(np.flatnonzero(np.repeat(~is_repeat, counts)), axis=0), repeats


def best_chains(rows: Array, gaps: GapCosts) -> Pairs:
    """Return each pair of these distinct, sorted rows, with its chain's score and a seed in each of its stretches."""
    links, found = np.empty((2, len(rows)), np.int64), np.empty((4, len(rows)), np.int64)
    positions = np.empty((len(rows), 2), np.int64)
    count = _chain(rows, gaps, (links[0], links[1]), (found[0], found[1], found[2], found[3]), positions)
    queries, targets, scores, seed_counts = found[:, :count]
    offsets = offsets_of(seed_counts)
    return Pairs(queries, targets, scores, Seeds(offsets, positions[: offsets[-1]]))


def _gain(row: Array, earlier: Array, gaps: GapCosts) -> int:
    """Return what a stretch adds after an earlier one: its share beyond their overlap, less the gap between them."""
    shift, length = row[DIAGONAL] - earlier[DIAGONAL], max(1, row[STOP] - row[START])
    overlap = min(max(0, earlier[STOP] - row[START] - min(shift, 0)), length)
    return row[SCORE] * (length - overlap) // length - gaps.open - (abs(shift) - 1) * gaps.extend


@kernel
def _chain(
    rows: Array, gaps: GapCosts, links: tuple[Array, Array], found: tuple[Array, Array, Array, Array], positions: Array
) -> int:
    (totals, previous), (queries, targets, scores, seed_counts) = links, found
    count = seed = stop = 0
    while stop < len(totals):
        first = best = stop
        while stop < len(totals) and _same_pair(rows[COLUMNS * stop :], rows[COLUMNS * first :]):
            row = rows[COLUMNS * stop :]
            totals[stop], previous[stop] = row[SCORE], -1
            for earlier in range(max(first, stop - LOOK_BACK), stop):
                total = totals[earlier] + _gain(row, rows[COLUMNS * earlier :], gaps)
                if total > totals[stop]:
                    totals[stop], previous[stop] = total, earlier
            best, stop = stop if totals[stop] > totals[best] else best, stop + 1
        queries[count], targets[count] = rows[COLUMNS * first + QUERY], rows[COLUMNS * first + TARGET]
        scores[count], seed_counts[count] = totals[best], 0
        while best >= 0:
            row = rows[COLUMNS * best :]
            positions[2 * seed] = (row[START] + row[STOP]) // 2
            positions[2 * seed + 1] = positions[2 * seed] + row[DIAGONAL]
            seed_counts[count] += 1
            seed, best = seed + 1, previous[best]
        count += 1
    return count
