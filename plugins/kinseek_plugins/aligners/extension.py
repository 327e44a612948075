"""This extends seeds with gaps by X-drop (Altschul et al. 1997), in time and memory linear in an alignment's length.

Rows are computed a block at a time. At the end of a block the path to its best cell is kept, and the next starts there.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments, GapCosts, Pairs, Profiles, Segments, offsets_of

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
INSERTION_GOES_ON, DELETION_GOES_ON = 4, 8
BLOCK_ROWS, BAND = 2048, 512
TRIAL_ROWS = 96
DEAD = -(1 << 28)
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
    """This is the `drop` of a first, short try, which spares most chance seeds the full extension."""
    trial_share: float
    """The try must reach this share of the pair's least score, or `trial_cap` if that is lower."""
    trial_cap: int
    reach: int
    """Seeds this close to an alignment's path belong to it."""


class PairSequences(NamedTuple):
    table: Array
    by_code: int
    """This is true if the table's rows are codes, as in a matrix, and false if they are positions."""
    query: tuple[Array, ...]
    query_start: int
    query_stop: int
    target: tuple[Array, ...]
    target_start: int
    target_stop: int


class _Scratch(NamedTuple):
    cells: Array
    insertions: Array
    steps: Array
    """This tells how each cell of the block was reached, with BAND cells in a row."""
    row_starts: Array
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
    scratch = _Scratch(
        np.empty(BLOCK_ROWS + BAND * 4, np.int32),
        np.empty(BLOCK_ROWS + BAND * 4, np.int32),
        np.empty((BLOCK_ROWS + 1) * BAND, np.uint8),
        np.empty(BLOCK_ROWS + 1, np.int64),
        np.full(2 * (longest // MARK_ROWS + 1), -1),
    )
    parts, cursor, rows = [], np.zeros(1, np.int64), np.empty((len(seeds), 7), np.int64)
    runs = np.empty(6 * longest + 4 * BAND + (1 << 16), np.uint32)
    sequences = (profiles.segments.codes, profiles.offsets), (targets.codes, targets.offsets)
    while cursor[0] < len(seeds):
        found = rows[
            : _extend_all(profiles.table, profiles.by_code, sequences, job, gaps, limits, scratch, cursor, rows, runs)
        ].copy()
        offsets = offsets_of(found[:, 6])
        parts.append(Alignments(found[:, 0], found[:, 1], found[:, 2:6], runs[: offsets[-1]].copy(), offsets))
    return _without_duplicates(Alignments.join(parts))


def _sums_by_key(keys: Array, weights: Array | None = None) -> Array:
    """For each item, sum the weights of all items with its key, or count them."""
    _, places = np.unique(keys, return_inverse=True)
    return np.bincount(places, weights)[places]


def sequences_of_pair(
    table: Array, by_code: int, sequences: tuple[tuple[tuple[Array, ...], Array], ...], query: int, target: int
) -> PairSequences:
    """Return one pair's sequences.

    `sequences` has the codes and the offsets of the queries, and then of the targets.
    """
    (query_codes, query_offsets), (target_codes, target_offsets) = sequences
    return PairSequences(
        table,
        by_code,
        query_codes,
        query_offsets[query],
        query_offsets[query + 1],
        target_codes,
        target_offsets[target],
        target_offsets[target + 1],
    )


def _without_duplicates(found: Alignments) -> Alignments:
    """Of two alignments of a pair that share their first or last cell, and so are one match, keep the better."""
    for corner in ([0, 2], [1, 3]):
        keys = np.column_stack([found.pairs, found.boxes[:, corner]])
        order = np.lexsort((-found.scores, *keys.T[::-1]))
        found = found.take(np.sort(order[np.diff(keys[order], axis=0, prepend=-1).any(axis=1)]))
    return found


def gotoh_cell(
    paired: int, above: int, insertion: int, left: int, deletion: int, gaps: GapCosts
) -> tuple[int, int, int, int]:
    """Return a cell's best score, its best that end in an insertion and in a deletion, and its traceback bits."""
    opened, extended = above - gaps.open, insertion - gaps.extend
    step, inserted = INSERTION_GOES_ON if extended > opened else 0, max(opened, extended, DEAD)
    opened, extended = left - gaps.open, deletion - gaps.extend
    step, deleted = step | (DELETION_GOES_ON if extended > opened else 0), max(opened, extended, DEAD)
    step |= DELETION if deleted > max(paired, inserted) else INSERTION if inserted > paired else MATCH
    return max(paired, inserted, deleted), inserted, deleted, step


def _fill_block(
    pair: PairSequences, i: int, j: int, direction: int, most_rows: int, gaps: GapCosts, drop: int, scratch: _Scratch
) -> tuple[int, int, int, bool]:
    """Extend from residues i and j, forward or back.

    Return the best score, its row and column, and whether to go on.
    """
    tracks, cells, insertions = len(pair.query), scratch.cells, scratch.insertions
    rows = pair.query_stop - i if direction > 0 else i - pair.query_start + 1
    columns = min(pair.target_stop - j if direction > 0 else j - pair.target_start + 1, len(cells) - 1)
    best = best_row = best_column = low = high = cells[0] = 0
    insertions[0], scratch.row_starts[0] = DEAD, 0
    while high < min(columns, BAND - 1) and gaps.open + high * gaps.extend <= drop:
        high += 1
        cells[high], insertions[high] = -gaps.open - (high - 1) * gaps.extend, DEAD
        scratch.steps[high] = DELETION | (DELETION_GOES_ON if high > 1 else 0)
    for row in range(1, min(rows, most_rows) + 1):
        position = i + direction * (row - 1)
        steps, scratch.row_starts[row] = scratch.steps[row * BAND :], low
        first = pair.table[
            ((pair.query[0][position] & CODE_BITS) if pair.by_code else position) * tracks * MAX_LETTERS :
        ]
        diagonal = deletion = left = DEAD
        first_alive, last_alive, floor = -1, -1, best - drop
        for column in range(low, min(columns, low + BAND - 1) + 1):
            if column > high:
                if column > high + 1 and left == DEAD:
                    break
                cells[column] = insertions[column] = DEAD
            residue = j + direction * (max(column, 1) - 1)
            cell = diagonal + first[pair.target[0][residue] & CODE_BITS] if columns else DEAD
            for track in range(1, tracks if columns else 1):
                line = (pair.query[track][position] & CODE_BITS) if pair.by_code else position
                cell += pair.table[(line * tracks + track) * MAX_LETTERS + (pair.target[track][residue] & CODE_BITS)]
            diagonal = cells[column]
            cell, insertion, deletion, step = gotoh_cell(cell, diagonal, insertions[column], left, deletion, gaps)
            left = cell if cell >= floor else DEAD
            cells[column], insertions[column], steps[column - low] = left, insertion, step
            if left != DEAD:
                first_alive, last_alive = column if first_alive < 0 else first_alive, column
            if left > best:
                best, best_row, best_column = left, row, column
        if first_alive < 0:
            return best, best_row, best_column, best_column > len(cells) - BAND
        low, high = first_alive, last_alive
    return best, best_row, best_column, rows > most_rows and best > 0


def add_run(runs: Array, floor: int, count: int, run: int) -> int:
    if count > floor and (runs[count - 1] ^ run) & 3 == 0:
        runs[count - 1] += run & ~3
        return count
    runs[count] = run
    return count + 1


def reverse_runs(runs: Array, start: int, stop: int) -> None:
    for step in range((stop - start) // 2):
        runs[start + step], runs[stop - 1 - step] = runs[stop - 1 - step], runs[start + step]


def _extend(
    pair: PairSequences,
    number: int,
    i: int,
    j: int,
    direction: int,
    trial: bool,
    gaps: GapCosts,
    limits: Limits,
    scratch: _Scratch,
    runs: Array,
    count: int,
) -> tuple[int, int, int, int]:
    """Extend in one direction, appending runs as they come. Return the score, the next i and j, and the run count.

    A long extension ends before it runs into an earlier alignment of the pair, which it would only repeat.
    """
    total, more, last_block = 0, True, False
    most_rows, drop = (TRIAL_ROWS, limits.trial_drop) if trial else (BLOCK_ROWS, limits.drop)
    while more:
        score, rows, columns, more = _fill_block(pair, i, j, direction, most_rows, gaps, drop, scratch)
        if trial:
            return score, i, j, count
        row, column, state, first, more = rows, columns, MATCH, count, more and not last_block
        while row or column:
            step = scratch.steps[row * BAND + column - scratch.row_starts[row]]
            state = step & 3 if state == MATCH else state
            count = add_run(runs, first, count, 1 << 2 | state)
            place = i + direction * (row - 1) - pair.query_start
            if more and state == MATCH and place % MARK_ROWS == 0:
                mark = scratch.path_marks[2 * (place // MARK_ROWS) :]
                if mark[0] == number and mark[1] == j + direction * (column - 1):
                    most_rows, last_block = max(row - MARK_ROWS, 0), True
            row, column = row - (state != DELETION), column - (state != INSERTION)
            state = state if step & (INSERTION_GOES_ON if state == INSERTION else DELETION_GOES_ON) else MATCH
        if more and last_block:  # Do the block again, up to there.
            count = first
            continue
        reverse_runs(runs, first, count)
        total, i, j = total + score, i + direction * rows, j + direction * columns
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
        total = count = 0
        for stage in range(4):  # A try back and forth, and then the real thing.
            ahead = stage % 2
            score, end_i, end_j, count = _extend(
                pair, number, i - 1 + ahead, j - 1 + ahead, 2 * ahead - 1, stage < 2, gaps, limits, scratch, runs, count
            )
            total = total * ahead + score
            if stage == 1 and total < min(limits.trial_share * job.min_scores[number], limits.trial_cap):
                total = 0
                break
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
