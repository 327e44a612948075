"""These functions read counts and strings off a traceback. The core does this itself, so it holds for any aligner."""

from typing import NamedTuple

import numpy as np

from kinseek.engine.hits.hit_side import Frameshifts
from kinseek.jit import Array, kernel
from kinseek.plugin import MASK_BIT, Alignments, Texts, Track, offsets_of

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
SHIFT, SHIFT_MARKS = 3, "/\\"
"""This operation is a frameshift. Its run has the length 0 if it reads a base twice, and 1 if it skips one.

Its marks, in that order, are DIAMOND's.
"""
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


def cigar_strings(alignments: Alignments, shifts: Frameshifts | None = None) -> list[str]:
    runs, run_offsets = (
        _runs_with_frameshifts(alignments, shifts) if shifts else (alignments.runs, alignments.run_offsets)
    )
    distinct, places = np.unique(runs, return_inverse=True)
    words, offsets = np.array(list(map(_word, distinct.tolist())), object)[places].tolist(), run_offsets.tolist()
    return ["".join(words[offsets[hit] : offsets[hit + 1]]) for hit in range(len(alignments))]


def _word(run: int) -> str:
    return f"1{SHIFT_MARKS[run >> 2]}" if run & 3 == SHIFT else f"{run >> 2}{'MID'[run & 3]}"


def _places_of(shifts: Frameshifts, column_offsets: Array) -> Array:
    """Return the place of each frameshift among the columns of all alignments."""
    return column_offsets[:-1].repeat(np.diff(shifts.offsets)) + shifts.columns


def _runs_with_frameshifts(alignments: Alignments, shifts: Frameshifts) -> tuple[Array, Array]:
    """Return the runs, cut at the frameshifts and with one for each of these, and their offsets."""
    borders = offsets_of(alignments.runs >> 2)
    places = _places_of(shifts, column_offsets := borders[alignments.run_offsets])
    cuts = np.union1d(borders, places)
    runs = np.diff(cuts) << 2 | alignments.runs[np.searchsorted(borders, cuts[:-1], "right") - 1] & 3
    runs = np.insert(runs, np.searchsorted(cuts, places), (shifts.steps > 0) << 2 | SHIFT)
    return runs, np.searchsorted(cuts, column_offsets) + shifts.offsets


def with_frameshifts(aligned: Texts, shifts: Frameshifts, are_own: bool) -> Texts:
    """Give one side's letters a column for each frameshift: its mark if they are that side's own, and else a gap."""
    marks = np.frombuffer(SHIFT_MARKS.encode(), np.uint8)[(shifts.steps > 0).view(np.uint8)] if are_own else GAP
    return Texts(np.insert(aligned.data, _places_of(shifts, aligned.offsets), marks), aligned.offsets + shifts.offsets)


def aligned_letters(alignments: Alignments, track: Track, codes: Array, starts: Array, gap_operation: int) -> Texts:
    """Return one side of each alignment as letters, with `-` in the columns of `gap_operation`."""
    offsets = offsets_of(spans(alignments, -1))
    text, letters = np.empty(offsets[-1], np.uint8), track.decode(np.arange(256, dtype=np.uint8))
    _write_aligned_letters(alignments.runs, alignments.run_offsets, codes, starts, gap_operation, letters, text)
    return Texts(text, offsets)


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
