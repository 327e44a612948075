"""These functions read counts and strings off a traceback. The core does this itself, so it holds for any aligner."""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import MASK_BIT, Alignments, Texts, Track, offsets_of

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
GAP = ord("-")


class ColumnCounts(NamedTuple):
    """Each of these int64 arrays has a count for each alignment."""

    columns: Array
    matched: Array
    """This counts the columns without a gap."""
    identical: Array
    gaps: Array
    """This counts the runs of gaps."""


def column_counts(
    alignments: Alignments, query_codes: Array, query_starts: Array, target_codes: Array, target_starts: Array
) -> ColumnCounts:
    """Count the columns, identities and gaps.

    The starts are the indices at which each alignment begins in the codes.
    """
    counts = ColumnCounts(*np.zeros((4, len(alignments)), np.int64))
    _count_columns(
        alignments.runs, alignments.run_offsets, query_codes, query_starts, target_codes, target_starts, counts
    )
    return counts


@kernel
def _count_columns(
    runs: Array,
    offsets: Array,
    query: Array,
    query_starts: Array,
    target: Array,
    target_starts: Array,
    counts: ColumnCounts,
) -> None:
    for hit in range(len(offsets) - 1):
        i, j = query_starts[hit], target_starts[hit]
        for run in range(offsets[hit], offsets[hit + 1]):
            operation, length = runs[run] & 3, runs[run] >> 2
            counts.columns[hit] += length
            if operation == MATCH:
                identical = 0
                for step in range(length):
                    identical += (query[i + step] ^ target[j + step]) & ~MASK_BIT == 0
                counts.matched[hit] += length
                counts.identical[hit] += identical
            else:
                counts.gaps[hit] += 1
            i += length * (operation != DELETION)
            j += length * (operation != INSERTION)


def spans(alignments: Alignments, skipped: int) -> Array:
    """Return, for each alignment, the number of columns whose operation is not `skipped`."""
    done = offsets_of((alignments.runs >> 2) * (alignments.runs & 3 != skipped))
    return np.diff(done[alignments.run_offsets])


def cigar_strings(alignments: Alignments) -> list[str]:
    distinct, places = np.unique(alignments.runs, return_inverse=True)
    words = np.array([f"{run >> 2}{'MID'[run & 3]}" for run in distinct.tolist()], object)[places].tolist()
    offsets = alignments.run_offsets.tolist()
    return ["".join(words[offsets[hit] : offsets[hit + 1]]) for hit in range(len(alignments))]


def aligned_strings(alignments: Alignments, track: Track, codes: Array, starts: Array, gap_operation: int) -> list[str]:
    """Return one side of each alignment as letters, with `-` in the columns of `gap_operation`."""
    offsets = offsets_of(spans(alignments, -1))
    text, letters = np.empty(offsets[-1], np.uint8), track.decode(np.arange(256, dtype=np.uint8))
    _write_aligned_letters(alignments.runs, alignments.run_offsets, codes, starts, gap_operation, letters, text)
    return [row.decode() for row in Texts(text, offsets).raw()]


@kernel
def _write_aligned_letters(
    runs: Array, offsets: Array, codes: Array, starts: Array, gap_operation: int, letters: Array, text: Array
) -> None:
    filled = 0
    for hit in range(len(offsets) - 1):
        at = starts[hit]
        for run in range(offsets[hit], offsets[hit + 1]):
            is_gap = runs[run] & 3 == gap_operation
            for _ in range(runs[run] >> 2):
                text[filled] = GAP if is_gap else letters[codes[at]]
                at, filled = at + 1 - is_gap, filled + 1
