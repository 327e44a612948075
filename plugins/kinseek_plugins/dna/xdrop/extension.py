"""This extends seeds with gaps by X-drop, in time and memory linear in an alignment's length.

Rows are computed a block at a time. At the end of a block the path to its best cell is kept, and the next starts there,
or after the stretch that follows if the sequences are nearly identical in it.
"""

import math
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Alignments, GapCosts, Pairs, Profiles, Segments, add_run, offsets_of, reverse_runs
from kinseek_plugins.dna.xdrop.close_stretches import Closeness, close_stretch
from kinseek_plugins.dna.xdrop.duplicates import Scoring, without_duplicates
from kinseek_plugins.dna.xdrop.gap_sliding import slide_gaps
from kinseek_plugins.dna.xdrop.paths import DELETION, INSERTION, MATCH, PairSequences, pair_score, sequences_of_pair
from kinseek_plugins.dna.xdrop.xdrop_band import (
    CRAMPED_DRIFT,
    MOST_ROWS,
    Band,
    Stops,
    fill_band,
    highest_drop,
    make_band,
    trace_band,
)

TRIAL_ROWS = 96
CLOSE_STREAK = 24
"""After this many matches running, a block ends in the hope of a close stretch."""
LONG_EXTENSION = 2048
"""An extension over this many query residues ends before the place where it ran into an earlier alignment."""
NO_LIMIT = 1 << 40
MARK_ROWS = 64
MOST_SHIFTS = 4
"""A tandem repeat matches itself at every shift. A seed is skipped once this many alignments of its pair overlap it in
one sequence, on diagonals within half their length of its own."""
RARE_SEED = 16
"""A seed weighs this, divided by the number of seeds that share its query or its target position."""


class Limits(NamedTuple):
    drop: int
    """Cells this far below the best so far are given up."""
    trial_drop: int
    """This is the `drop` of a first, short try, which spares most chance seeds the full extension.

    Gaps slide no farther than this allows either.
    """
    trial_share: float
    """The try must reach this share of the pair's least score, or `trial_cap` if that is lower."""
    trial_cap: int
    reach: int
    """Seeds this close to an alignment's path belong to it."""
    closeness: Closeness


class _Scratch(NamedTuple):
    band: Band
    path_marks: Array
    """For every MARK_ROWS-th query position, this has the last pair aligned through it, and the target position there.
    """


class _Job(NamedTuple):
    queries: Array
    targets: Array
    min_scores: Array
    seed_offsets: Array
    seeds: Array
    """These are the seeds of each pair, sorted along the longer sequence."""
    order: Array
    """The seeds are tried in this order."""
    done: Array
    """This is MOST_SHIFTS or more for a seed that is not to be tried."""


def extend_seeds(
    profiles: Profiles, targets: Segments, pairs: Pairs, gaps: GapCosts, min_scores: Array, limits: Limits
) -> Alignments:
    assert pairs.seeds is not None
    pair_of_seed, (i, j) = np.repeat(np.arange(len(pairs)), np.diff(pairs.seeds.offsets)), pairs.seeds.positions.T
    along_query = profiles.lengths[pairs.queries] > targets.lengths[pairs.targets]
    seeds = pairs.seeds.positions[np.lexsort((i + j, np.where(along_query[pair_of_seed], i, j), pair_of_seed))]
    # The diagonals with the most rare seeds go first, so that a repeat beside the true path cannot take it over.
    sharing = np.maximum(*(_sums_by_key(pair_of_seed << 32 | positions) for positions in seeds.T))
    weights = _sums_by_key(pair_of_seed << 34 | seeds[:, 1] - seeds[:, 0] + (1 << 32), RARE_SEED // sharing)
    order = np.lexsort((-weights, pair_of_seed))
    job = _Job(
        pairs.queries, pairs.targets, min_scores, pairs.seeds.offsets, seeds, order, np.zeros(len(seeds), np.uint8)
    )
    longest = int(profiles.lengths[pairs.queries].max())
    scratch = _Scratch(make_band(profiles), np.full(2 * (longest // MARK_ROWS + 1), -1))
    most = highest_drop(profiles)
    limits = limits._replace(drop=min(limits.drop, most), trial_drop=min(limits.trial_drop, most))
    parts, cursor, rows = [], np.zeros(1, np.int64), np.empty((len(seeds), 7), np.int64)
    runs = np.empty(6 * longest + (1 << 16), np.uint32)
    sequences = (profiles.segments.codes, profiles.offsets), (targets.codes, targets.offsets)
    while cursor[0] < len(seeds):
        found = rows[
            : _extend_all(profiles.table, profiles.by_code, sequences, job, gaps, limits, scratch, cursor, rows, runs)
        ].copy()
        offsets = offsets_of(found[:, 6])
        parts.append(Alignments(found[:, 0], found[:, 1], found[:, 2:6], runs[: offsets[-1]].copy(), offsets))
    scoring = Scoring(profiles, targets, pairs, gaps, limits.trial_drop)
    return without_duplicates(Alignments.join(parts), scoring, min_scores)


def _sums_by_key(keys: Array, weights: Array | None = None) -> Array:
    """For each item, sum the weights of all items with its key, or count them."""
    _, places = np.unique(keys, return_inverse=True)
    return np.bincount(places, weights)[places]


def _is_promising(pair: PairSequences, i: int, j: int, needed: int, gaps: GapCosts, limits: Limits, band: Band) -> bool:
    """Return whether a short try back and forth from a seed reaches the needed score."""
    for back in range(2):
        if needed > 0:
            stops = Stops(TRIAL_ROWS, needed, NO_LIMIT)
            needed -= fill_band(pair, i - back, j - back, 1 - 2 * back, gaps, limits.trial_drop, stops, band)[0]
    return needed <= 0


def _meeting(pair: PairSequences, number: int, i: int, j: int, direction: int, runs: Array, path_marks: Array) -> int:
    """Return after how many query residues the runs from i and j meet an earlier alignment of the pair, or NO_LIMIT."""
    start = place = i - pair.query_start
    for run in range(len(runs)):
        operation, length = runs[run] & 3, runs[run] >> 2
        for step in range(-direction * place % MARK_ROWS, length if operation == MATCH else 0, MARK_ROWS):
            mark = path_marks[2 * ((place + direction * step) // MARK_ROWS) :]
            if mark[0] == number and mark[1] == j + direction * step:
                return direction * (place - start) + step
        place, j = (
            place + direction * length * (operation != DELETION),
            j + direction * length * (operation != INSERTION),
        )
    return NO_LIMIT


def _cut_to_best(
    pair: PairSequences, i: int, j: int, direction: int, most_rows: int, gaps: GapCosts, runs: Array
) -> tuple[int, int, int, int]:
    """Cut the runs from i and j where they score most within `most_rows`. Return as `_extend`."""
    total = best = count = kept = 0
    start, end_i, end_j = i, i, j
    for run in range(len(runs)):
        operation, length = runs[run] & 3, runs[run] >> 2
        for step in range(min(length, most_rows - direction * (i - start)) if operation == MATCH else 0):
            total += pair_score(pair, i + direction * step, j + direction * step)
            if total > best:
                best, count, kept = total, run + 1, step + 1
                end_i, end_j = i + direction * kept, j + direction * kept
        total -= 0 if operation == MATCH else gaps.open + (length - 1) * gaps.extend
        i, j = i + direction * length * (operation != DELETION), j + direction * length * (operation != INSERTION)
    if count:
        runs[count - 1] = kept << 2 | MATCH
    return best, end_i, end_j, count


def _extend(
    pair: PairSequences,
    number: int,
    first_i: int,
    first_j: int,
    direction: int,
    gaps: GapCosts,
    limits: Limits,
    scratch: _Scratch,
    runs: Array,
) -> tuple[int, int, int, int]:
    """Extend in one direction, and write the runs as they come. Return the score, the next i and j, and the run count.

    Each block's runs are written apart, so neighbours may have the same operation.
    """
    i, j, total, count, meeting, more = first_i, first_j, 0, 0, NO_LIMIT, True
    stops = Stops(MOST_ROWS, NO_LIMIT, CLOSE_STREAK if limits.closeness.most_mismatches >= 0 else NO_LIMIT)
    while more:
        new, added = runs[count:], 1
        rows, score = close_stretch(pair, i, j, direction, LONG_EXTENSION, limits.closeness)
        columns, new[0] = rows, rows << 2 | MATCH
        if not rows:
            score, rows, more = fill_band(pair, i, j, direction, gaps, limits.drop, stops, scratch.band)
            columns, added = trace_band(pair, i, j, direction, rows, gaps, limits.drop, scratch.band, new)
            reverse_runs(new, 0, added)
            more = more or abs(columns - rows) > CRAMPED_DRIFT
        if meeting >= NO_LIMIT:
            meeting = direction * (i - first_i) + _meeting(
                pair, number, i, j, direction, new[:added], scratch.path_marks
            )
        total, i, j, count = total + score, i + direction * rows, j + direction * columns, count + added
        if more and meeting < NO_LIMIT and direction * (i - first_i) >= LONG_EXTENSION:
            return _cut_to_best(pair, first_i, first_j, direction, meeting - MARK_ROWS, gaps, runs[:count])
    return total, i, j, count


def _mark_path(
    pair: PairSequences, number: int, i: int, j: int, runs: Array, job: _Job, seed: int, reach: int, path_marks: Array
) -> None:
    """Mark the seeds along an alignment that starts at i and j as done, count it for those beside it, and note
    its path."""
    axis = int(pair.query_stop - pair.query_start <= pair.target_stop - pair.target_start)
    i, j, first_i, first_j = i - pair.query_start, j - pair.target_start, i - pair.query_start, j - pair.target_start
    while seed > job.seed_offsets[number] and job.seeds[2 * seed - 2 + axis] >= (j if axis else i):
        seed -= 1
    for run in range(len(runs)):
        operation, length = runs[run] & 3, runs[run] >> 2
        for place in range(i + -i % MARK_ROWS, i + length if operation == MATCH else 0, MARK_ROWS):
            mark = path_marks[2 * (place // MARK_ROWS) :]
            if mark[0] != number:
                mark[0], mark[1] = number, pair.target_start + j + place - i
        i, j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
        while seed < job.seed_offsets[number + 1] and job.seeds[2 * seed + axis] < (j if axis else i):
            seed_i, seed_j = job.seeds[2 * seed], job.seeds[2 * seed + 1]
            if abs(seed_j - seed_i - j + i) <= reach and seed_i >= first_i and seed_j >= first_j:
                job.done[seed] = MOST_SHIFTS
            seed += 1
    half = min(i - first_i, j - first_j) // 2
    while seed > job.seed_offsets[number] and job.seeds[2 * seed - 2 + axis] >= (first_j if axis else first_i) - half:
        seed -= 1
    while seed < job.seed_offsets[number + 1] and job.seeds[2 * seed + axis] < (j if axis else i) + half:
        seed_i, seed_j = job.seeds[2 * seed], job.seeds[2 * seed + 1]
        if (first_i <= seed_i < i or first_j <= seed_j < j) and abs(seed_j - seed_i - j + i) < half:
            job.done[seed] = min(job.done[seed] + 1, MOST_SHIFTS)
        seed += 1


@kernel
def _extend_all(
    table: Array,
    by_code: int,
    sequences: tuple[tuple[tuple[Array, ...], Array], ...],
    job: _Job,
    gaps: GapCosts,
    limits: Limits,
    scratch: _Scratch,
    cursor: Array,
    rows: Array,
    runs: Array,
) -> int:
    """Write a row of pair, score, box and run count for each alignment, and return their number.

    It stops early if the runs might not fit, and `cursor` then says where to go on.
    """
    filled = number = 0
    for turn in range(cursor[0], len(job.order)):
        seed = job.order[turn]
        if job.done[seed] >= MOST_SHIFTS:
            continue
        while job.seed_offsets[number + 1] <= turn:
            number += 1
        pair = sequences_of_pair(table, by_code, sequences, job.queries[number], job.targets[number])
        query_start, target_start = pair.query_start, pair.target_start
        if len(runs) < 4 * (pair.query_stop - query_start) + 8:
            cursor[0] = turn
            return filled
        i, j, row = query_start + job.seeds[2 * seed], target_start + job.seeds[2 * seed + 1], rows[7 * filled :]
        needed = min(math.ceil(limits.trial_share * job.min_scores[number]), limits.trial_cap)
        if not _is_promising(pair, i, j, needed, gaps, limits, scratch.band):
            continue
        total = count = 0
        for ahead in range(2):
            score, end_i, end_j, added = _extend(
                pair, number, i - 1 + ahead, j - 1 + ahead, 2 * ahead - 1, gaps, limits, scratch, runs[count:]
            )
            total, count = total + score, count + added
            reverse_runs(runs, 0, 0 if ahead else count)
            row[2 + ahead], row[4 + ahead] = end_i + 1 - ahead - query_start, end_j + 1 - ahead - target_start
        if total <= 0:
            continue
        joined = 0
        for run in range(count):
            # Gaps from the two directions may meet at the seed, where they are one gap and open only once.
            total += (gaps.open - gaps.extend) * (
                joined > 0 and runs[run] & 3 != MATCH and (runs[joined - 1] ^ runs[run]) & 3 == 0
            )
            joined = add_run(runs, 0, joined, runs[run])
        start = 0
        while runs[start] & 3 != MATCH:  # Nothing was found behind the seed, and a gap comes first.
            total += gaps.open + ((runs[start] >> 2) - 1) * gaps.extend
            row[2 if runs[start] & 3 == INSERTION else 4] += runs[start] >> 2
            start += 1
        while runs[joined - 1] & 3 != MATCH:
            joined -= 1
            total += gaps.open + ((runs[joined] >> 2) - 1) * gaps.extend
            row[3 if runs[joined] & 3 == INSERTION else 5] -= runs[joined] >> 2
        for run in range(start, joined):
            runs[run - start] = runs[run]
        count = joined - start
        total += slide_gaps(pair, query_start + row[2], target_start + row[4], runs[:count], limits.trial_drop)
        _mark_path(
            pair,
            number,
            query_start + row[2],
            target_start + row[4],
            runs[:count],
            job,
            seed,
            limits.reach,
            scratch.path_marks,
        )
        if total >= job.min_scores[number]:
            row[0], row[1], row[6] = number, total, count
            filled, runs = filled + 1, runs[count:]
    cursor[0] = len(job.order)
    return filled
