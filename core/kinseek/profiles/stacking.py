"""Stack hits under their query."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, Alignments, Segments, offsets_of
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
        places = np.arange(1, stop - first + 1) * rows.shape[2] + found.boxes[first:stop, 0]
        for track, own, codes in zip(rows, queries.codes, targets.codes, strict=True):
            track[0] = own[queries.offsets[query] : queries.offsets[query + 1]] & CODE_BITS
            offsets = found.run_offsets[first : stop + 1]
            _copy_matched_letters(found.runs, offsets, codes, starts[first:stop], track, places)
        yield query, rows


def matched_rows(targets: Segments, target_of: Array, found: Alignments, query_lengths: Array) -> Array:
    """Return the first track's rows of `stack` for all hits, end to end. `query_lengths` has a value for each hit."""
    offsets, starts = offsets_of(query_lengths), targets.offsets[target_of] + found.boxes[:, 2]
    rows = np.full(offsets[-1], GAP, np.uint8)
    _copy_matched_letters(
        found.runs, found.run_offsets, targets.codes[0], starts, rows, offsets[:-1] + found.boxes[:, 0]
    )
    return rows


@kernel
def _copy_matched_letters(runs: Array, offsets: Array, codes: Array, starts: Array, rows: Array, places: Array) -> None:
    """Each hit's alignment begins at its start in `codes`, and at its place in `rows`."""
    for hit in range(len(starts)):
        i, j = places[hit], starts[hit]
        for run in range(offsets[hit], offsets[hit + 1]):
            operation, length = runs[run] & 3, runs[run] >> 2
            for step in range(length if operation == MATCH else 0):
                rows[i + step] = codes[j + step] & CODE_BITS
            i, j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
