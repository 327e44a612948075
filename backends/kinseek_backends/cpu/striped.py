"""This kernel aligns one pair at a time, striped along the query (Farrar 2007), in 8 bits wherever that is exact.

A cell holds its score less a base, which rises with the best score so far. Scores that fall below the base are raised
to it, so every cell is an upper bound. If the traceback from the best cell meets no raised one, its alignment is real,
and so is the optimal one. The few pairs for which it does are aligned again in 16 bits, and then in 32.

Only best scores are kept: the traceback finds its steps from them. A matrix beyond MATRIX_BYTES is cut into blocks of
columns, which are computed again from checkpoints as the traceback needs them.
"""

from dataclasses import replace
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
    return _in_narrowest_cells(
        profiles, targets, pairs, targets.lengths[pairs.targets], gaps, np.full(len(pairs), NEVER)
    )[0]


def align(
    profiles: Profiles, targets: Segments, pairs: Pairs, lengths: Array, gaps: GapCosts, min_scores: Array
) -> Alignments:
    """Align the pairs that reach their `min_scores`, looking only at the first `lengths` residues of each target."""
    parts = _in_narrowest_cells(profiles, targets, pairs, lengths, gaps, min_scores)[1]
    return parts[0] if len(parts) == 1 else Alignments.join(parts).by_pair()


def _in_narrowest_cells(
    profiles: Profiles, targets: Segments, pairs: Pairs, lengths: Array, gaps: GapCosts, min_scores: Array
) -> tuple[Array, list[Alignments]]:
    """Return the scores of all pairs, and the alignments that each cell type gave."""
    scores, parts, rest = np.empty(len(pairs), np.int64), [], np.arange(len(pairs))
    for dtype in CELL_TYPES:
        found = _run(profiles, targets, pairs.take(rest), lengths[rest], gaps, min_scores[rest], dtype)
        alignments = found.alignments()
        parts.append(replace(alignments, pairs=rest[alignments.pairs]))
        scores[rest] = found.scores
        if not len(rest := rest[found.scores == UNSURE]):
            break
    return scores, parts


def _run(
    profiles: Profiles,
    targets: Segments,
    pairs: Pairs,
    lengths: Array,
    gaps: GapCosts,
    min_scores: Array,
    dtype: type[np.integer],
) -> Traces:
    cell_bytes = np.dtype(dtype).itemsize
    lanes = simd.register_bytes() // cell_bytes
    heights = -(-profiles.lengths[pairs.queries] // lanes) * lanes
    strides = heights + EXTRA_REGISTERS * lanes
    # Blocks of sqrt(2n) columns need the least memory; they also leave few cells to compute again near a short hit.
    fits = strides * lengths * cell_bytes <= MATRIX_BYTES
    columns = np.where(fits, lengths, np.sqrt(2 * lengths).astype(np.int64)).clip(1)
    blocks = lengths // columns + 1
    matrix = Matrix(
        aligned_empty(len(targets.codes) * MAX_LETTERS * (heights.max() + GROUP), dtype),
        aligned_empty((strides * (columns + 1)).max(), dtype),
        np.empty(columns.max() + 1, np.int64),
        aligned_empty(heights.max(), dtype),
        aligned_empty(GROUP * MAX_LETTERS, np.int8),
    )
    checkpoints = _Checkpoints(aligned_empty((2 * strides * blocks).max(), dtype), np.empty(blocks.max(), np.int64))
    most_runs = 3 * np.minimum(heights, lengths)
    found = Traces.empty(len(pairs), most_runs[min_scores != NEVER].sum() + most_runs.max())
    starts = targets.offsets[pairs.targets]
    job = _Job(pairs.queries, starts, starts + lengths, min_scores, columns, int(np.iinfo(dtype).min))
    shapes = simd.Shape(), simd.Shape(GROUP, MAX_LETTERS), simd.Shape(cell_bytes, GROUP)
    _align_pairs(profiles.scores, profiles.offsets, targets.codes, job, gaps, matrix, checkpoints, found, shapes)
    return found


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
