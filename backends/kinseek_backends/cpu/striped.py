"""This kernel aligns one pair at a time, striped along the query (Farrar 2007), in 8 bits wherever that is exact.

A cell holds its score less a base, which rises with the best score so far. Scores that fall below the base are raised
to it, so every cell is an upper bound. If the traceback from the best cell meets no raised one, its alignment is real,
and so is the optimal one. The few pairs for which it does are aligned again in 16 bits, and then in 32.

Only best scores are kept: the traceback finds its steps from them. A matrix beyond MATRIX_BYTES is cut into blocks of
columns, which are computed again from checkpoints as the traceback needs them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, aligned_empty, kernel, simd
from kinseek.plugin import (
    MAX_LETTERS,
    Alignments,
    GapCosts,
    Pairs,
    Profiles,
    Segments,
    Traces,
    reverse_runs,
)
from kinseek_backends.cpu.striped_matrix import (
    EXTRA_REGISTERS,
    GROUP,
    Layout,
    Matrix,
    fill,
    first_best_cell,
    stripe_profile,
    trace_block,
)

MATRIX_BYTES = 1 << 23
CELL_TYPES = (np.int8, np.int16, np.int32)
UNSURE = -1
NEVER = np.iinfo(np.int64).max
STEPS_IN_RANGE = 5
"""A cell type is not tried if its range is less than this many of the query's highest scores."""


class _Job(NamedTuple):
    queries: Array
    starts: Array
    stops: Array
    min_scores: Array
    block_columns: Array
    floor: int
    """This is the cell type's least value."""


class _Checkpoints(NamedTuple):
    cells: Array
    """For each block, this holds the preceding column and its deletions."""
    bases: Array


def score(profiles: Profiles, targets: Segments, pairs: Pairs, gaps: GapCosts) -> Array:
    scores, lengths = np.empty(len(pairs), np.int64), targets.lengths[pairs.targets]
    for rows, found in _in_narrowest_cells(profiles, targets, pairs, lengths, gaps, np.full(len(pairs), NEVER)):
        scores[rows] = found.scores
    return scores


def align(
    profiles: Profiles, targets: Segments, pairs: Pairs, lengths: Array, gaps: GapCosts, min_scores: Array
) -> Alignments:
    """Align the pairs that reach their `min_scores`, looking only at the first `lengths` residues of each target."""
    passes = _in_narrowest_cells(profiles, targets, pairs, lengths, gaps, min_scores)
    return Alignments.join([found.alignments().of_pairs(rows) for rows, found in passes]).by_pair()


def _in_narrowest_cells(
    profiles: Profiles, targets: Segments, pairs: Pairs, lengths: Array, gaps: GapCosts, min_scores: Array
) -> Iterator[tuple[Array, Traces]]:
    """Yield, for each cell type, the indices of the pairs that narrower ones left unsure, and what it made of them."""
    starts, rows = targets.offsets[pairs.targets], np.arange(len(pairs))
    stops = starts + lengths
    for dtype in CELL_TYPES:
        floor = -1 << 8 * np.dtype(dtype).itemsize - 1
        job = _Job(pairs.queries[rows], starts[rows], stops[rows], min_scores[rows], np.empty_like(rows), floor)
        found = _run(profiles, targets, job, gaps, dtype)
        yield rows, found
        if not len(rows := rows[found.scores == UNSURE]):
            break


def _run(profiles: Profiles, targets: Segments, job: _Job, gaps: GapCosts, dtype: type[np.integer]) -> Traces:
    cell_bytes, sizes = np.dtype(dtype).itemsize, np.zeros(6, np.int64)
    _plan(profiles.offsets, job, simd.register_bytes() // cell_bytes, MATRIX_BYTES // cell_bytes, sizes)
    height, cells, columns, checkpoint_cells, blocks, runs = sizes.tolist()
    matrix = Matrix(
        aligned_empty(len(targets.codes) * MAX_LETTERS * (height + GROUP), dtype),
        aligned_empty(cells, dtype),
        np.empty(columns + 1, np.int64),
        aligned_empty(height, dtype),
        aligned_empty(GROUP * MAX_LETTERS, np.int8),
    )
    checkpoints = _Checkpoints(aligned_empty(checkpoint_cells, dtype), np.empty(blocks, np.int64))
    found = Traces.empty(len(job.queries), runs)
    shapes = simd.Shape(), simd.Shape(GROUP, MAX_LETTERS), simd.Shape(cell_bytes, GROUP)
    _align_pairs(profiles.scores, profiles.offsets, targets.codes, job, gaps, matrix, checkpoints, found, shapes)
    return found


@kernel
def _plan(offsets: Array, job: _Job, lanes: int, most_cells: int, sizes: Array) -> None:
    """Choose each pair's `block_columns`, and write the buffers' sizes in the order that `_run` reads them in."""
    most_runs = 0
    for pair in range(len(job.queries)):
        query, length = job.queries[pair], job.stops[pair] - job.starts[pair]
        height = (offsets[query + 1] - offsets[query] + lanes - 1) // lanes * lanes
        stride = height + EXTRA_REGISTERS * lanes
        # Blocks of sqrt(2n) columns need the least memory; they also leave few cells to compute again near a short hit.
        columns = max(1, length if stride * length <= most_cells else int(math.sqrt(2 * length)))
        job.block_columns[pair] = columns
        blocks, runs = length // columns + 1, 3 * min(height, length)
        needs = (height, stride * (columns + 1), columns, 2 * stride * blocks, blocks)
        for buffer in range(len(needs)):
            sizes[buffer] = max(sizes[buffer], needs[buffer])
        sizes[len(needs)] += runs * (job.min_scores[pair] != NEVER)
        most_runs = max(most_runs, runs)
    sizes[len(sizes) - 1] += most_runs


def _copy(source: Array, destination: Array, count: int, like: simd.Vector) -> None:
    for at in range(0, count, simd.lanes(like)):
        simd.store(destination, at, simd.load(source, at, like))


@kernel
def _align_pairs(
    profiles: Array,
    offsets: Array,
    codes: tuple[Array, ...],
    job: _Job,
    gaps: GapCosts,
    matrix: Matrix,
    checkpoints: _Checkpoints,
    found: Traces,
    shapes: tuple[simd.Shape, simd.Shape, simd.Shape],
) -> None:
    floor = simd.splat(simd.load(matrix.cells, 0, shapes[0]), job.floor)
    lanes, row_size, runs, saved, top_score = (
        simd.lanes(floor),
        len(codes) * MAX_LETTERS,
        found.runs,
        checkpoints.cells,
        0,
    )
    for pair in range(len(job.queries)):
        query, start, stop, columns = job.queries[pair], job.starts[pair], job.stops[pair], job.block_columns[pair]
        profile = profiles[offsets[query] * row_size : offsets[query + 1] * row_size]
        stripes = (offsets[query + 1] - offsets[query] + lanes - 1) // lanes
        height, stride = stripes * lanes, (stripes + EXTRA_REGISTERS) * lanes
        layout = Layout(lanes, stripes, stride, (height + GROUP - 1) // GROUP * GROUP, job.floor)
        if pair == 0 or query != job.queries[pair - 1]:
            top_score = stripe_profile(profile, len(codes), layout, matrix, shapes[1], shapes[2])
        found.scores[pair] = UNSURE
        if STEPS_IN_RANGE * top_score > -2 * job.floor:
            continue
        checkpoints.bases[0] = 0
        for at in range(0, 2 * stride, lanes):
            simd.store(saved, at, floor)

        # One loop goes forward through the blocks and then back, so that `fill` is compiled once.
        last_block = (stop - start - 1) // columns
        block, best, end, query_end, tracing = 0, 0, 0, 0, False
        i = j = wanted = deleting = count = 0
        while True:
            first, matrix.bases[0] = start + block * columns, checkpoints.bases[block]
            _copy(saved[2 * block * stride :], matrix.cells, stride, floor)
            _copy(saved[(2 * block + 1) * stride :], matrix.deletions, height, floor)
            filled = j if tracing else min(stop - first, columns)
            block_best = fill(codes, first, filled, top_score, gaps, layout, matrix, floor)
            if not tracing:
                if block_best > best:
                    best = block_best
                    query_end, end = first_best_cell(best, filled, layout, matrix, floor)
                    end += block * columns
                if block < last_block:
                    block += 1
                    checkpoints.bases[block] = matrix.bases[columns]
                    _copy(matrix.cells[columns * stride :], saved[2 * block * stride :], stride, floor)
                    _copy(matrix.deletions, saved[(2 * block + 1) * stride :], height, floor)
                    continue
                if best < job.min_scores[pair] and matrix.bases[filled] == 0:
                    break
                tracing, wanted, block = True, best, (end - 1) // columns
                i, j = query_end, end - block * columns
                if block < last_block:
                    continue
            state = i, j, wanted, deleting, count
            i, j, wanted, deleting, count = trace_block(profile, codes, first, gaps, layout, matrix, state, runs)
            if wanted <= matrix.bases[j]:
                break
            block, j = block - 1, columns

        if wanted:
            continue
        count *= best >= job.min_scores[pair]
        found.scores[pair], found.run_counts[pair] = best, count
        box = found.boxes[4 * pair :]
        box[0], box[1], box[2], box[3] = i, query_end, block * columns + j, end
        reverse_runs(runs, 0, count)
        runs = runs[count:]
