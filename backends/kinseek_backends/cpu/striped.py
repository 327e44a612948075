"""This kernel aligns one pair at a time, striped along the query (Farrar 2007), in 16 bits and on overflow in 32.

Insertions that cross lanes are found by one prefix scan per column and applied while the next column is computed, so
similar sequences cost no more than unrelated ones. Only best scores are kept: the traceback finds its steps from them.
A matrix beyond MATRIX_CELLS is cut into blocks of columns, which are computed again from checkpoints as it needs them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, aligned_empty, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments, GapCosts, Pairs, Profiles, Segments, offsets_of

MATRIX_CELLS = 1 << 22
OVERFLOW = -1
NEVER = np.iinfo(np.int64).max
PADDING = -128
MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION


class _Job(NamedTuple):
    queries: Array
    starts: Array
    stops: Array
    min_scores: Array
    block_columns: Array
    ceiling: int
    """From this score, one more step could wrap."""


class _Scratch(NamedTuple):
    profile: Array
    """These are the query's scores by track, letter and striped position."""
    matrix: Array
    """This holds the columns of one block, after the column that precedes it."""
    deletions: Array
    checkpoints: Array
    """For each block, this holds the preceding column and its deletions."""


class _Found(NamedTuple):
    scores: Array
    boxes: Array
    runs: Array
    run_counts: Array


def score(profiles: Profiles, targets: Segments, pairs: Pairs, gaps: GapCosts) -> Array:
    never, lengths = np.full(len(pairs), NEVER), targets.lengths[pairs.targets]
    scores = _run(profiles, targets, pairs, lengths, gaps, never, np.int16).scores
    if len(wide := np.flatnonzero(scores == OVERFLOW)):
        scores[wide] = _run(profiles, targets, pairs.take(wide), lengths[wide], gaps, never[wide], np.int32).scores
    return scores


def align(
    profiles: Profiles, targets: Segments, pairs: Pairs, lengths: Array, gaps: GapCosts, min_scores: Array
) -> Alignments:
    """Align the pairs that reach their `min_scores`, looking only at the first `lengths` residues of each target."""
    found = _run(profiles, targets, pairs, lengths, gaps, min_scores, np.int16)
    alignments = _traced(found)
    if len(wide := np.flatnonzero(found.scores == OVERFLOW)):
        rest = _traced(_run(profiles, targets, pairs.take(wide), lengths[wide], gaps, min_scores[wide], np.int32))
        alignments = Alignments.join([alignments, replace(rest, pairs=wide[rest.pairs])]).by_pair()
    return alignments


def _traced(found: _Found) -> Alignments:
    traced = np.flatnonzero(found.run_counts)
    offsets = offsets_of(found.run_counts[traced])
    return Alignments(traced, found.scores[traced], found.boxes[traced], found.runs[: offsets[-1]].copy(), offsets)


def _run(
    profiles: Profiles,
    targets: Segments,
    pairs: Pairs,
    lengths: Array,
    gaps: GapCosts,
    min_scores: Array,
    dtype: type[np.integer],
) -> _Found:
    lanes = simd.register_bytes() // np.dtype(dtype).itemsize
    heights = -(-profiles.lengths[pairs.queries] // lanes) * lanes
    # Blocks of sqrt(2n) columns need the least memory; they also leave few cells to compute again near a short hit.
    fits = heights * lengths <= MATRIX_CELLS
    columns = np.where(fits, lengths, np.sqrt(2 * lengths).astype(np.int64)).clip(1)
    scratch = _Scratch(
        aligned_empty(len(targets.codes) * MAX_LETTERS * heights.max(), dtype),
        aligned_empty((heights * (columns + 1)).max(), dtype),
        aligned_empty(heights.max(), dtype),
        aligned_empty((2 * heights * (lengths // columns + 1)).max(), dtype),
    )
    most_runs = (3 * np.minimum(heights, lengths))[min_scores != NEVER].sum()
    count = len(pairs)
    found = _Found(
        np.empty(count, np.int64),
        np.empty((count, 4), np.int64),
        np.empty(most_runs, np.uint32),
        np.zeros(count, np.int64),
    )
    starts = targets.offsets[pairs.targets]
    job = _Job(pairs.queries, starts, starts + lengths, min_scores, columns, np.iinfo(dtype).max - 127)
    _align_pairs(profiles.scores, profiles.offsets, targets.codes, job, gaps, scratch, found, simd.Shape())
    return found


def _stripe(profile: Array, tables: int, stripes: int, lanes: int, striped: Array) -> None:
    """Copy a profile so that position p goes to lane `p // stripes` of register `p % stripes`."""
    height = stripes * lanes
    for lane in range(lanes):
        for stripe in range(stripes):
            row, place = (lane * stripes + stripe) * tables, stripe * lanes + lane
            for table in range(tables):
                striped[table * height + place] = profile[row + table] if row < len(profile) else PADDING


def _fill(
    codes: tuple[Array, ...],
    start: int,
    stop: int,
    height: int,
    gaps: GapCosts,
    scratch: _Scratch,
    best: int,
    ceiling: int,
    shape: simd.Shape,
) -> tuple[int, int]:
    """Compute the columns for target residues `start` to `stop`.

    Return the best score so far, and the first of these columns to reach it, counted from 1, or 0 if an earlier one
    did.
    """
    matrix, deletions = scratch.matrix, scratch.deletions
    zero = simd.splat(simd.load(matrix, 0, shape), 0)
    lanes = simd.lanes(zero)
    opening, extension = simd.splat(zero, gaps.open), simd.splat(zero, gaps.extend)
    lane_cost = height // lanes * gaps.extend
    to_last_stripe = simd.splat(zero, min(lane_cost - gaps.extend, ceiling))
    crossing, highest, best_so_far = zero, zero, simd.splat(zero, best)
    best_column, before = 0, 0
    for residue in range(start, stop):
        last = simd.maximum(
            simd.load(matrix, before + height - lanes, zero), simd.subtract_to_zero(crossing, to_last_stripe)
        )
        diagonal, insertion = simd.shift_in(last, zero), zero
        previous, current = matrix[before:], matrix[before + height :]
        scores = scratch.profile[(codes[0][residue] & CODE_BITS) * height :]
        second = scratch.profile[((len(codes) - 1) * MAX_LETTERS + (codes[-1][residue] & CODE_BITS)) * height :]
        for at in range(0, height, lanes):
            cell = diagonal + simd.load(scores, at, zero)
            if len(codes) > 1:
                cell = cell + simd.load(second, at, zero)
            for track in range(1, len(codes) - 1):
                table = track * MAX_LETTERS + (codes[track][residue] & CODE_BITS)
                cell = cell + simd.load(scratch.profile, table * height + at, zero)
            diagonal = simd.maximum(simd.load(previous, at, zero), crossing)
            simd.store(previous, at, diagonal)
            crossing = simd.subtract_to_zero(crossing, extension)
            extended = simd.subtract_to_zero(simd.load(deletions, at, zero), extension)
            deletion = simd.maximum(extended, simd.subtract_to_zero(diagonal, opening))
            simd.store(deletions, at, deletion)
            cell = simd.maximum(cell, deletion)
            highest = simd.maximum(highest, cell)
            simd.store(current, at, simd.maximum(cell, insertion))
            insertion = simd.maximum(simd.subtract_to_zero(insertion, extension), simd.subtract_to_zero(cell, opening))
        crossing = simd.running_maximum(simd.shift_in(insertion, zero), lane_cost)
        before += height
        if simd.greater_lanes(highest, best_so_far):
            best, best_column = simd.reduce_maximum(highest), residue - start + 1
            best_so_far = simd.splat(zero, best)
            if best >= ceiling:
                break
    for at in range(before, before + height, lanes):
        simd.store(matrix, at, simd.maximum(simd.load(matrix, at, zero), crossing))
        crossing = simd.subtract_to_zero(crossing, extension)
    return best, best_column


def _copy(source: Array, destination: Array, count: int) -> None:
    for at in range(count):
        destination[at] = source[at]


def _add_run(runs: Array, count: int, operation: int, length: int) -> int:
    if count and runs[count - 1] & 3 == operation:
        runs[count - 1] += length << 2
        return count
    runs[count] = length << 2 | operation
    return count + 1


def _up(place: int, lanes: int, height: int) -> int:
    """Return the striped index of the query position before the one at `place`."""
    return place - lanes if place >= lanes else place + height - lanes - 1


def _trace_block(
    profile: Array,
    codes: tuple[Array, ...],
    start: int,
    matrix: Array,
    lanes: int,
    gaps: GapCosts,
    state: tuple[int, int, int, int, int],
    runs: Array,
) -> tuple[int, int, int, int, int]:
    """Go back through a block until the alignment starts or the block does.

    The state is: query residues and block columns before the cell, the score that it must have, whether the path is
    inside a deletion, and the number of runs so far. A deletion can stay open across blocks.
    """
    i, j, wanted, deleting, count = state
    row_size = len(codes) * MAX_LETTERS
    stripes = (len(profile) // row_size + lanes - 1) // lanes
    height = stripes * lanes
    place = (i - 1) % stripes * lanes + (i - 1) // stripes
    while j > 0 and wanted > 0:
        if not deleting:
            score = 0
            for track in range(len(codes)):
                score += profile[(i - 1) * row_size + track * MAX_LETTERS + (codes[track][start + j - 1] & CODE_BITS)]
            above = _up(place, lanes, height)
            if wanted - score == (matrix[(j - 1) * height + above] if i > 1 else 0):
                i, j, wanted, place = i - 1, j - 1, wanted - score, above
                count = _add_run(runs, count, MATCH, 1)
                continue
            length, source = 1, wanted + gaps.open
            while length < i and matrix[j * height + above] != source:
                length, source, above = length + 1, source + gaps.extend, _up(above, lanes, height)
            if length < i:
                i, wanted, place = i - length, source, above
                count = _add_run(runs, count, INSERTION, length)
                continue
        j, wanted = j - 1, wanted + (gaps.extend if deleting else gaps.open)
        deleting = int(matrix[j * height + place] != wanted)
        count = _add_run(runs, count, DELETION, 1)
    return i, j, wanted, deleting, count


@kernel
def _align_pairs(
    profiles: Array,
    offsets: Array,
    codes: tuple[Array, ...],
    job: _Job,
    gaps: GapCosts,
    scratch: _Scratch,
    found: _Found,
    shape: simd.Shape,
) -> None:
    matrix, checkpoints, runs = scratch.matrix, scratch.checkpoints, found.runs
    lanes, row_size = simd.lanes(simd.load(matrix, 0, shape)), len(codes) * MAX_LETTERS
    for pair in range(len(job.queries)):
        query, start, stop, columns = job.queries[pair], job.starts[pair], job.stops[pair], job.block_columns[pair]
        profile = profiles[offsets[query] * row_size : offsets[query + 1] * row_size]
        stripes = (offsets[query + 1] - offsets[query] + lanes - 1) // lanes
        height = stripes * lanes
        if pair == 0 or query != job.queries[pair - 1]:
            _stripe(profile, row_size, stripes, lanes, scratch.profile)
        for at in range(2 * height):
            checkpoints[at] = 0

        # One loop goes forward through the blocks and then back, so that `_fill` is compiled once.
        last_block = (stop - start - 1) // columns
        block, best, end, query_end, tracing = 0, 0, 0, 0, False
        i = j = wanted = deleting = count = 0
        while True:
            first = start + block * columns
            _copy(checkpoints[2 * block * height :], matrix, height)
            _copy(checkpoints[(2 * block + 1) * height :], scratch.deletions, height)
            limit = first + j if tracing else min(stop, first + columns)
            best, best_column = _fill(codes, first, limit, height, gaps, scratch, best, job.ceiling, shape)
            if not tracing:
                if best >= job.ceiling:
                    best = OVERFLOW
                    break
                end = block * columns + best_column if best_column else end
                if block < last_block:
                    block += 1
                    _copy(matrix[columns * height :], checkpoints[2 * block * height :], height)
                    _copy(scratch.deletions, checkpoints[(2 * block + 1) * height :], height)
                    continue
                if best < job.min_scores[pair]:
                    break
                tracing, wanted, block = True, best, (end - 1) // columns
                j = end - block * columns
                if block < last_block:
                    continue
            if query_end == 0:
                place = height - 1
                for position in range(height, 0, -1):
                    i = position if matrix[j * height + place] == best else i
                    place = _up(place, lanes, height)
                query_end = i
            state = i, j, wanted, deleting, count
            i, j, wanted, deleting, count = _trace_block(profile, codes, first, matrix, lanes, gaps, state, runs)
            if wanted == 0:
                break
            block, j = block - 1, columns

        found.scores[pair], found.run_counts[pair] = best, count
        box = found.boxes[4 * pair :]
        box[0], box[1], box[2], box[3] = i, query_end, block * columns + j, end
        for run in range(count // 2):
            runs[run], runs[count - 1 - run] = runs[count - 1 - run], runs[run]
        runs = runs[count:]
