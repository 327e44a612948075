"""Stack hits under their query."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, Alignments, Segments
from kinseek.profiles.diversity import GAP

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION


def stack(
    queries: Segments, query_of: Array, targets: Segments, target_of: Array, found: Alignments
) -> Iterator[tuple[int, Array]]:
    """Yield each query that has hits, with its alignment: itself, and then its hits, which must be sorted by query.

    The alignment is uint8 of shape (tracks, 1 + hits, query length), without insertions.
    """
    starts = targets.offsets[target_of] + found.boxes[:, 2]
    for first, stop in pairwise([*np.flatnonzero(np.diff(query_of, prepend=-1)).tolist(), len(query_of)]):
        query = int(query_of[first])
        rows = np.full((len(queries.codes), stop - first + 1, queries.lengths[query]), GAP, np.uint8)
        for track, own, codes in zip(rows, queries.codes, targets.codes, strict=True):
            track[0] = own[queries.offsets[query] : queries.offsets[query + 1]] & CODE_BITS
            _copy_matched_letters(
                found.runs,
                found.run_offsets[first : stop + 1],
                found.boxes[first:stop],
                codes,
                starts[first:stop],
                track[1:],
            )
        yield query, rows


@kernel
def _copy_matched_letters(runs: Array, offsets: Array, boxes: Array, codes: Array, starts: Array, rows: Array) -> None:
    for hit in range(len(starts)):
        i, j = hit * (len(rows) // len(starts)) + boxes[4 * hit], starts[hit]
        for run in range(offsets[hit], offsets[hit + 1]):
            operation, length = runs[run] & 3, runs[run] >> 2
            for step in range(length if operation == MATCH else 0):
                rows[i + step] = codes[j + step] & CODE_BITS
            i, j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
