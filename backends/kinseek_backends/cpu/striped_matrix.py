"""These functions lay out, fill and trace the matrix of `striped.py`. They are compiled into its kernel.

Query position p is in lane `p // stripes` of register `p % stripes`. Insertions that cross into a lane are found by one
prefix scan for each column, and are applied while the next column is computed, so similar sequences cost no more than
unrelated ones.
"""

from typing import NamedTuple

from kinseek.jit import Array, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments, GapCosts, add_run

GROUP = 16
"""This many query positions are transposed at a time."""
EXTRA_REGISTERS = 2
"""After its cells, a column has the insertions that cross into each lane, and each lane's best cell so far."""
BASE_STEP = 32
"""The base rises by this much at a time, or by the query's highest score if that is more."""
MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION


class Layout(NamedTuple):
    lanes: int
    stripes: int
    stride: int
    """A column takes this many elements."""
    table_size: int
    """The scores against one letter take this many elements."""
    floor: int
    """A cell with this value scores its column's base."""


class Matrix(NamedTuple):
    profile: Array
    """These are the query's scores by track, letter and striped position."""
    cells: Array
    """This holds the columns of one block, after the column that precedes it."""
    bases: Array
    deletions: Array
    """These are the scores of the deletions that reach the next column."""
    rows: Array
    """This is room for `GROUP` rows of a profile."""


def stripe_profile(
    profile: Array, tracks: int, layout: Layout, matrix: Matrix, all_rows: simd.Shape, group: simd.Shape
) -> int:
    """Write the striped profile. Return a bound on the score of one query position."""
    rows, top_score = matrix.rows, 0
    padding = simd.splat(simd.last_register(simd.load(rows, 0, all_rows)), -(128 // tracks))
    cells = simd.load(matrix.profile, 0, group)
    for track in range(tracks):
        highest = simd.splat(padding, 0)
        for first in range(0, layout.table_size, GROUP):
            for place in range(first, first + GROUP):
                at = ((place % layout.lanes * layout.stripes + place // layout.lanes) * tracks + track) * MAX_LETTERS
                row = simd.load(profile, at, padding) if at < len(profile) else padding
                highest = simd.maximum(highest, row)
                simd.store(rows, (place - first) * MAX_LETTERS, row)
            simd.store(rows, 0, simd.transpose(simd.load(rows, 0, all_rows)))
            for code in range(MAX_LETTERS):
                scores = simd.load_widened(rows, code % GROUP * MAX_LETTERS + code // GROUP * GROUP, cells)
                simd.store(matrix.profile, (track * MAX_LETTERS + code) * layout.table_size + first, scores)
        top_score += simd.reduce_maximum(highest)
    return top_score


def _lower(cells: Array, count: int, amount: simd.Vector) -> None:
    for at in range(0, count, simd.lanes(amount)):
        simd.store(cells, at, simd.subtract_saturated(simd.load(cells, at, amount), amount))


def fill(
    codes: tuple[Array, ...],
    start: int,
    columns: int,
    top_score: int,
    gaps: GapCosts,
    layout: Layout,
    matrix: Matrix,
    floor: simd.Vector,
) -> int:
    """Compute this many columns, for the target residues from `start` on. Return the best score so far."""
    lanes, deletions, current, base = simd.lanes(floor), matrix.deletions, matrix.cells, matrix.bases[0]
    height, lane_cost, base_step = layout.stripes * lanes, layout.stripes * gaps.extend, max(BASE_STEP, top_score)
    opening, extension = simd.splat(floor, gaps.open), simd.splat(floor, gaps.extend)
    to_last_stripe = simd.splat(floor, min(lane_cost - gaps.extend, -2 * layout.floor - 1))
    ceiling, lowering = simd.splat(floor, -layout.floor - 1 - top_score), simd.splat(floor, base_step)
    crossing, highest = simd.load(current, height, floor), simd.load(current, height + lanes, floor)
    for column in range(1, columns + 1):
        previous, current, residue = current, current[layout.stride :], start + column - 1
        # Adding the floor turns a cell into an unsigned number, and back.
        last = simd.subtract_to_zero(crossing + floor, to_last_stripe) + floor
        diagonal = simd.shift_in(simd.maximum(simd.load(previous, height - lanes, floor), last), floor)
        scores, insertion = matrix.profile[(codes[0][residue] & CODE_BITS) * layout.table_size :], floor
        last_table = (len(codes) - 1) * MAX_LETTERS + (codes[-1][residue] & CODE_BITS)
        for at in range(0, height, lanes):
            score = simd.load(scores, at, floor)
            if len(codes) > 1:
                score = score + simd.load(matrix.profile, last_table * layout.table_size + at, floor)
            for track in range(1, len(codes) - 1):
                table = track * MAX_LETTERS + (codes[track][residue] & CODE_BITS)
                score = score + simd.load(matrix.profile, table * layout.table_size + at, floor)
            deletion = simd.load(deletions, at, floor)
            cell = simd.maximum(simd.add_saturated(diagonal, score), deletion)
            diagonal = simd.maximum(simd.load(previous, at, floor), crossing)
            crossing, highest = simd.subtract_saturated(crossing, extension), simd.maximum(highest, cell)
            simd.store(current, at, simd.maximum(cell, insertion))
            # No deletion opens after an insertion: the same two gaps in the other order score the same.
            opened = simd.subtract_saturated(cell, opening)
            simd.store(deletions, at, simd.maximum(simd.subtract_saturated(deletion, extension), opened))
            insertion = simd.maximum(simd.subtract_saturated(insertion, extension), opened)
        crossing = simd.running_maximum(simd.shift_in(insertion, floor) + floor, lane_cost) + floor
        if simd.greater_lanes(highest, ceiling):
            _lower(current, height, lowering)
            _lower(deletions, height, lowering)
            crossing, highest = simd.subtract_saturated(crossing, lowering), simd.subtract_saturated(highest, lowering)
            base += base_step
        simd.store(current, height, crossing)
        simd.store(current, height + lanes, highest)
        matrix.bases[column] = base
    return base + simd.reduce_maximum(highest) - layout.floor


def first_best_cell(best: int, columns: int, layout: Layout, matrix: Matrix, like: simd.Vector) -> tuple[int, int]:
    """Return the query position and the column, both from 1, of the first cell of the block that scores `best`."""
    before, column, best_cells = 0, columns, matrix.cells[layout.stride - layout.lanes :]
    while column - before > 1:
        middle = (before + column) // 2
        reached = simd.reduce_maximum(simd.load(best_cells, middle * layout.stride, like)) + matrix.bases[middle]
        before, column = (before, middle) if reached - layout.floor == best else (middle, column)
    value, stripe = best - matrix.bases[column] + layout.floor, 0
    highest = simd.load(best_cells, column * layout.stride, like)
    lane = simd.trailing_zeros(simd.greater_lanes(highest, simd.splat(like, value - 1)))
    while matrix.cells[column * layout.stride + stripe * layout.lanes + lane] != value:
        stripe += 1
    return lane * layout.stripes + stripe + 1, column


def _up(lane: int, stripe: int, layout: Layout) -> tuple[int, int]:
    """Return the lane and the stripe of the query position before this one."""
    return (lane, stripe - 1) if stripe else (lane - 1, layout.stripes - 1)


def _stored_score(column: int, lane: int, stripe: int, layout: Layout, matrix: Matrix) -> int:
    """Return a cell's score, unless an insertion from an earlier lane gives more."""
    return matrix.cells[column * layout.stride + stripe * layout.lanes + lane] - layout.floor + matrix.bases[column]


def _score(column: int, lane: int, stripe: int, gaps: GapCosts, layout: Layout, matrix: Matrix) -> int:
    crossing = _stored_score(column, lane, layout.stripes, layout, matrix) - stripe * gaps.extend
    return max(_stored_score(column, lane, stripe, layout, matrix), crossing)


def trace_block(
    profile: Array,
    codes: tuple[Array, ...],
    start: int,
    gaps: GapCosts,
    layout: Layout,
    matrix: Matrix,
    state: tuple[int, int, int, int, int],
    runs: Array,
) -> tuple[int, int, int, int, int]:
    """Go back through a block until the block starts, or the path falls to the base.

    The state is: query residues and block columns before the cell, the score that it must have, whether the path is
    inside a deletion, and the number of runs so far. A deletion can stay open across blocks.
    """
    i, j, wanted, deleting, count = state
    lane, stripe = (i - 1) // layout.stripes, (i - 1) % layout.stripes
    while j > 0 and wanted > matrix.bases[j]:
        if not deleting:
            before, row = wanted, profile[(i - 1) * len(codes) * MAX_LETTERS :]
            for track in range(len(codes)):
                before -= row[track * MAX_LETTERS + (codes[track][start + j - 1] & CODE_BITS)]
            up_lane, up_stripe = _up(lane, stripe, layout)
            if before == matrix.bases[j - 1] or (
                i > 1
                and (
                    before == _stored_score(j - 1, up_lane, up_stripe, layout, matrix)
                    or before == _score(j - 1, up_lane, up_stripe, gaps, layout, matrix)
                )
            ):
                i, j, wanted, lane, stripe = i - 1, j - 1, before, up_lane, up_stripe
                count = add_run(runs, 0, count, 1 << 2 | MATCH)
                continue
            # An insertion may open at a cell that scores `source`, and may pass one that scores at least its own.
            length, source, above = 1, wanted + gaps.open, -1
            while length < i:
                above = _score(j, up_lane, up_stripe, gaps, layout, matrix)
                if above == source or above < source - gaps.open + gaps.extend:
                    break
                length, source = length + 1, source + gaps.extend
                up_lane, up_stripe = _up(up_lane, up_stripe, layout)
            if above == source:
                i, wanted, lane, stripe = i - length, source, up_lane, up_stripe
                count = add_run(runs, 0, count, length << 2 | INSERTION)
                continue
        j, wanted = j - 1, wanted + (gaps.extend if deleting else gaps.open)
        deleting = int(_score(j, lane, stripe, gaps, layout, matrix) != wanted)
        count = add_run(runs, 0, count, 1 << 2 | DELETION)
    return i, j, wanted, deleting, count
