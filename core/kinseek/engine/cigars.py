"""Everything that is read off a traceback. The core does this itself, so it holds for any aligner."""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, Alignments, Texts, Track, offsets_of

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
GAP = ord("-")


class Tally(NamedTuple):
    columns: Array
    matched: Array
    """Columns without a gap."""
    identical: Array
    gaps: Array


def tally(
    alignments: Alignments, query_codes: Array, query_starts: Array, target_codes: Array, target_starts: Array
) -> Tally:
    """The starts are where each alignment begins in the codes."""
    counts = Tally(*np.zeros((4, len(alignments)), np.int64))
    _count(alignments.runs, alignments.run_offsets, query_codes, query_starts, target_codes, target_starts, counts)
    return counts


@kernel
def _count(
    runs: Array, offsets: Array, query: Array, query_starts: Array, target: Array, target_starts: Array, counts: Tally
) -> None:
    for hit in range(len(offsets) - 1):
        i, j = query_starts[hit], target_starts[hit]
        for run in range(offsets[hit], offsets[hit + 1]):
            operation, length = runs[run] & 3, runs[run] >> 2
            counts.columns[hit] += length
            if operation == MATCH:
                identical = 0
                for step in range(length):
                    identical += (query[i + step] ^ target[j + step]) & CODE_BITS == 0
                counts.matched[hit] += length
                counts.identical[hit] += identical
            else:
                counts.gaps[hit] += 1
            i += length * (operation != DELETION)
            j += length * (operation != INSERTION)


def spans(alignments: Alignments, skipped: int) -> Array:
    """For each alignment, the columns whose operation is not `skipped`."""
    done = offsets_of((alignments.runs >> 2) * (alignments.runs & 3 != skipped))
    return np.diff(done[alignments.run_offsets])


def cigar_strings(alignments: Alignments) -> list[str]:
    distinct, places = np.unique(alignments.runs, return_inverse=True)
    words = np.array([f"{run >> 2}{'MID'[run & 3]}" for run in distinct.tolist()], object)[places].tolist()
    offsets = alignments.run_offsets.tolist()
    return ["".join(words[offsets[hit] : offsets[hit + 1]]) for hit in range(len(alignments))]


def aligned_strings(alignments: Alignments, track: Track, codes: Array, starts: Array, gap_operation: int) -> list[str]:
    """One side of each alignment, with `-` for the given operation."""
    offsets = offsets_of(spans(alignments, -1))
    text, letters = np.empty(offsets[-1], np.uint8), track.decode(np.arange(256, dtype=np.uint8))
    _spell(alignments.runs, alignments.run_offsets, codes, starts, gap_operation, letters, text)
    return [row.decode() for row in Texts(text, offsets).raw()]


@kernel
def _spell(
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
