"""This kernel finds the best alignment without gaps, over all diagonals of a pair."""

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments, Pairs, Profiles, Segments, Workers

_TASK_PAIRS = 256
_PADDING = 16


def best_diagonals(
    profiles: Profiles, targets: Segments, pairs: Pairs, min_scores: Array, workers: Workers
) -> Alignments:
    """Return the ungapped alignments that reach their `min_scores`.

    Of equal ones, it takes the one that ends first in the target and then in the query, and the shortest.
    """
    found = np.zeros((len(pairs), 5), np.int64)

    def run(start: int) -> None:
        task = slice(start, start + _TASK_PAIRS)
        height = int(profiles.lengths[pairs.queries[task]].max()) + 2 * _PADDING
        scratch = np.empty(profiles.scores[0].size * height, np.int8), np.empty(2 * height, np.int32)
        indices = pairs.queries[task], pairs.targets[task]
        _search(
            profiles.scores,
            profiles.offsets,
            targets.codes,
            targets.offsets,
            indices,
            scratch,
            found[task],
            simd.Shape(),
        )

    workers.map(run, range(0, len(pairs), _TASK_PAIRS))
    kept = np.flatnonzero(found[:, 0] >= min_scores)
    runs = ((found[kept, 2] - found[kept, 1]) << 2 | Alignments.MATCH).astype(np.uint32)
    return Alignments(kept, found[kept, 0], found[kept, 1:], runs, np.arange(len(kept) + 1))


@kernel
def _search(
    profiles: Array,
    offsets: Array,
    codes: tuple[Array, ...],
    target_offsets: Array,
    indices: tuple[Array, Array],
    scratch: tuple[Array, Array],
    found: Array,
    shape: simd.Shape,
) -> None:
    (queries, targets), (by_letter, cells) = indices, scratch
    row_size, zero = len(codes) * MAX_LETTERS, simd.splat(simd.load(cells, 0, shape), 0)
    for pair in range(len(queries)):
        profile = profiles[offsets[queries[pair]] * row_size : offsets[queries[pair] + 1] * row_size]
        length, start, row = len(profile) // row_size, target_offsets[targets[pair]], found[5 * pair :]
        height = length + _PADDING
        for table in range(row_size if pair == 0 or queries[pair] != queries[pair - 1] else 0):
            for i in range(height):
                by_letter[table * height + i] = profile[i * row_size + table] if i < length else -128
        previous, current = cells[: height + 1], cells[height + 1 :]
        for at in range(2 * height + 2):
            cells[at] = 0
        for j in range(target_offsets[targets[pair] + 1] - start):
            highest = zero
            for i in range(0, length, simd.lanes(zero)):
                cell = simd.load(previous, i, zero)
                for track in range(len(codes)):
                    table = track * MAX_LETTERS + (codes[track][start + j] & CODE_BITS)
                    cell = cell + simd.load_widened(by_letter, table * height + i, zero)
                simd.store(current, i + 1, simd.maximum(cell, zero))
                highest = simd.maximum(highest, cell)
            if simd.greater_lanes(highest, simd.splat(zero, row[0])):
                row[0], row[2], row[4] = simd.reduce_maximum(highest), 1, j + 1
                while current[row[2]] != row[0]:
                    row[2] += 1
            previous, current = current, previous
        i, j, rest = row[2], row[4], row[0]
        while rest > 0:
            i, j = i - 1, j - 1
            for track in range(len(codes)):
                rest -= profile[i * row_size + track * MAX_LETTERS + (codes[track][start + j] & CODE_BITS)]
        row[1], row[3] = i, j
