"""This kernel runs Gotoh in a band of `WIDTH` diagonals that stays in registers, one query position at a time.

A diagonal is a target position less a query position. The band is striped: its place p is in lane `p // registers` of
register `p % registers`. A cell has 8 bits, and holds its score less a base that rises with the best score so far.
Scores below the base are raised to it, so the result counts only if the traceback meets no such cell.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, aligned_empty, kernel, simd
from kinseek.plugin import (
    CODE_BITS,
    MAX_LETTERS,
    Alignments,
    GapCosts,
    Pairs,
    Profiles,
    Segments,
    Traces,
    add_run,
    reverse_runs,
)

WIDTH = 128
EDGE = 6
"""A path that comes this near to a side of the band might score more beyond it."""
UNSURE = -1
FLOOR = -128
HIGHEST_STEP = 32
"""The base rises by this much at a time, and no score of the profile may be higher."""
_BLANK = MAX_LETTERS
MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION


class _Job(NamedTuple):
    queries: Array
    targets: Array
    firsts: Array
    min_scores: Array


class _Matrix(NamedTuple):
    cells: Array
    """Each row has the band's cells, and then a register with the best so far. Row 0 precedes the first position."""
    bases: Array
    letters: Array
    """This is the target from the first cell on. Positions outside the target score 0."""
    striped_places: Array
    """This has the index within a row of each place of the band."""


def align_in_band(
    profiles: Profiles, targets: Segments, pairs: Pairs, firsts: Array, gaps: GapCosts, min_scores: Array
) -> tuple[Alignments, Array]:
    """Align each pair of one track in the band that starts at its diagonal in `firsts`.

    Return the alignments that reach `min_scores`, and the indices of the pairs that the band cannot settle. Of equal
    alignments it takes the one that ends first in the query, and then follows `Kernels.align`.
    """
    lanes, count, heights = simd.register_bytes(), len(pairs), profiles.lengths[pairs.queries]
    registers, height = WIDTH // lanes, int(heights.max())
    matrix = _Matrix(
        aligned_empty((height + 1) * (WIDTH + lanes), np.int8),
        np.empty(height + 1, np.int64),
        np.empty(height + WIDTH + lanes, np.int8),
        _striped_places(lanes),
    )
    found = Traces.empty(count, 3 * heights.sum())
    job = _Job(pairs.queries, pairs.targets, firsts, min_scores)
    sequences = profiles.scores, profiles.offsets, targets.codes[0], targets.offsets
    _align(sequences, job, gaps, matrix, found, (simd.Shape(registers), simd.Shape(1, MAX_LETTERS)))
    return found.alignments(), (found.scores == UNSURE).nonzero()[0]


@cache
def _striped_places(lanes: int) -> Array:
    registers, places = WIDTH // lanes, np.arange(WIDTH)
    return places % registers * lanes + places // registers


def _top_score(profile: Array, row: simd.Shape) -> int:
    highest = simd.load(profile, 0, row)
    for at in range(0, len(profile), MAX_LETTERS):
        highest = simd.maximum(highest, simd.load(profile, at, row))
    return simd.reduce_maximum(highest)


def _read_letters(target: Array, first: int, count: int, matrix: _Matrix) -> None:
    letters, start, stop = matrix.letters, max(0, -first), min(count, len(target) - first)
    for at in range(count):
        letters[at] = _BLANK
    for at in range(start, stop):
        letters[at] = target[first + at] & CODE_BITS
    for place in range(WIDTH):
        matrix.cells[matrix.striped_places[place]] = letters[place]


def _fill(profile: Array, gaps: GapCosts, matrix: _Matrix, shape: simd.Shape) -> int:
    """Compute a row for each position of the profile. Return the best score."""
    letters = simd.load(matrix.cells, 0, shape)
    cells = insertions = floor = simd.splat(letters, FLOOR)
    highest = lowest = simd.last_register(floor)
    opening, extension = simd.splat(floor, gaps.open), simd.splat(floor, gaps.extend)
    ceiling, stride, base = simd.splat(lowest, -FLOOR - 1 - HIGHEST_STEP), WIDTH + simd.lanes(lowest), 0
    simd.store(matrix.cells, 0, floor)
    matrix.bases[0] = 0
    for i in range(len(profile) // MAX_LETTERS):
        cells = simd.add_saturated(cells, simd.lookup_in_one(profile, i * MAX_LETTERS, letters))
        cells = simd.maximum(cells, insertions)
        highest, opened = simd.maximum(highest, simd.fold_maximum(cells)), simd.subtract_saturated(cells, opening)
        # No insertion opens after a deletion: the same two gaps in the other order score the same.
        insertions = simd.shift_out(simd.maximum(simd.subtract_saturated(insertions, extension), opened), lowest)
        # Adding the floor turns a cell into an unsigned number, and back.
        deletions = simd.running_maximum(simd.shift_in(opened, lowest) + floor, gaps.extend) + floor
        cells = simd.maximum(cells, deletions)
        letters = simd.shift_out(letters, simd.load(matrix.letters, i + WIDTH, lowest))
        if simd.greater_lanes(highest, ceiling):
            cells = simd.subtract_saturated(cells, simd.splat(floor, HIGHEST_STEP))
            insertions = simd.subtract_saturated(insertions, simd.splat(floor, HIGHEST_STEP))
            highest, base = simd.subtract_saturated(highest, simd.splat(lowest, HIGHEST_STEP)), base + HIGHEST_STEP
        simd.store(matrix.cells, (i + 1) * stride, cells)
        simd.store(matrix.cells, (i + 1) * stride + WIDTH, highest)
        matrix.bases[i + 1] = base
    return base + simd.reduce_maximum(highest) - FLOOR


def _score(row: int, place: int, stride: int, matrix: _Matrix) -> int:
    return matrix.cells[row * stride + matrix.striped_places[place]] - FLOOR + matrix.bases[row]


def _first_best_cell(best: int, rows: int, matrix: _Matrix, like: simd.Vector) -> tuple[int, int]:
    before, row, place, stride = 0, rows, 0, WIDTH + simd.lanes(like)
    while row - before > 1:
        middle = (before + row) // 2
        reached = simd.reduce_maximum(simd.load(matrix.cells, middle * stride + WIDTH, like)) + matrix.bases[middle]
        before, row = (before, middle) if reached - FLOOR == best else (middle, row)
    while _score(row, place, stride, matrix) != best:
        place += 1
    return row, place


def _trace(
    profile: Array, row: int, place: int, gaps: GapCosts, stride: int, matrix: _Matrix, runs: Array
) -> tuple[int, int, int]:
    """Write the runs backward. Return the cell before the alignment, and the number of runs, or 0 if unsure."""
    wanted, count, matches = _score(row, place, stride, matrix), 0, 0
    while wanted > matrix.bases[row]:
        if not EDGE <= place < WIDTH - EDGE:
            return row, place, 0
        before = wanted - profile[(row - 1) * MAX_LETTERS + (matrix.letters[row - 1 + place] & CODE_BITS)]
        if before == _score(row - 1, place, stride, matrix):
            row, wanted, matches = row - 1, before, matches + 1
            continue
        runs[count] = matches << 2 | MATCH
        count, matches = count + (matches > 0), 0
        length, source, reach = 1, wanted + gaps.open, min(row, WIDTH - place)
        while length < reach and _score(row - length, place + length, stride, matrix) != source:
            length, source = length + 1, source + gaps.extend
            if _score(row - length + 1, place + length - 1, stride, matrix) < source - gaps.open:
                length = reach  # No insertion can pass through that cell.
        if length < reach:
            runs[count], row, place = length << 2 | INSERTION, row - length, place + length
        else:
            length, source = 1, wanted + gaps.open
            while _score(row, place - length, stride, matrix) != source:
                length, source = length + 1, source + gaps.extend
            runs[count], place = length << 2 | DELETION, place - length
        count = add_run(runs, 0, count, runs[count])
        wanted = source
    runs[count] = matches << 2 | MATCH
    return row, place, 0 if wanted else count + 1


@kernel
def _align(
    sequences: tuple[Array, Array, Array, Array],
    job: _Job,
    gaps: GapCosts,
    matrix: _Matrix,
    found: Traces,
    shapes: tuple[simd.Shape, simd.Shape],
) -> None:
    scores, query_offsets, codes, target_offsets = sequences
    like, runs, top_score = simd.last_register(simd.load(matrix.cells, 0, shapes[0])), found.runs, 0
    for pair in range(len(job.queries)):
        query, first = job.queries[pair], job.firsts[pair]
        profile = scores[query_offsets[query] * MAX_LETTERS : query_offsets[query + 1] * MAX_LETTERS]
        target = codes[target_offsets[job.targets[pair]] : target_offsets[job.targets[pair] + 1]]
        coming = job.targets[min(pair + 1, len(job.queries) - 1)]
        simd.prefetch(codes, target_offsets[coming] + max(0, job.firsts[min(pair + 1, len(job.queries) - 1)]))
        if pair == 0 or query != job.queries[pair - 1]:
            top_score = _top_score(profile, shapes[1])
        found.scores[pair] = UNSURE
        skipped, stop = max(0, 1 - first - WIDTH), min(len(profile) // MAX_LETTERS, len(target) - first)
        if top_score > HIGHEST_STEP or skipped >= stop:
            continue
        profile, first = profile[skipped * MAX_LETTERS : stop * MAX_LETTERS], first + skipped
        _read_letters(target, first, stop - skipped + WIDTH, matrix)
        best = _fill(profile, gaps, matrix, shapes[0])
        if best < job.min_scores[pair]:
            found.scores[pair] = 0
            continue
        row, place = _first_best_cell(best, stop - skipped, matrix, like)
        box = found.boxes[4 * pair :]
        box[1], box[3] = skipped + row, first + row + place
        row, place, count = _trace(profile, row, place, gaps, WIDTH + simd.lanes(like), matrix, runs)
        box[0], box[2] = skipped + row, first + row + place
        found.scores[pair], found.run_counts[pair] = best if count else UNSURE, count
        reverse_runs(runs, 0, count)
        runs = runs[count:]
