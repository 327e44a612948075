"""This is Needleman and Wunsch's alignment of two whole sequences, with affine gaps, which cost at the ends too."""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments, GapCosts
from kinseek.plugin.ragged import run_starts

MOST_CELLS = 1 << 30
"""The traceback takes a byte for each pair of residues."""
MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
# A cell of the traceback has the operation that ends its best path, and a bit for each gap that goes on through it.
_OPERATION, _LONGER_INSERTION, _LONGER_DELETION = 3, 4, 8
_IMPOSSIBLE = -(1 << 60)


class _Rows(NamedTuple):
    """Each of these has a score for each number of target residues, from 0."""

    best: Array
    insertion: Array
    match: Array


def align_globally(scores: Array, target: Array, gaps: GapCosts) -> Alignments:
    """Align a profile's `scores` with a target's codes, of shape (tracks, residues). Neither may be empty.

    Going back from the end, a match is preferred, then the shortest insertion, then the shortest deletion.
    """
    height, width = len(scores), target.shape[1]
    rows, trace = _Rows(*np.empty((3, width + 1), np.int64)), np.empty((height + 1, width + 1), np.uint8)
    _fill(np.ascontiguousarray(scores), np.ascontiguousarray(target), gaps, rows, trace)
    operations = np.empty(height + width, np.uint8)
    operations = operations[_trace_back(trace, height, width, operations) :]
    starts = run_starts(operations)
    runs = (np.diff(starts, append=len(operations)) << 2 | operations[starts]).astype(np.uint32)
    box = np.array([[0, height, 0, width]])
    return Alignments(np.zeros(1, np.int64), rows.best[-1:], box, runs, np.array([0, len(runs)]))


@kernel
def _fill(scores: Array, target: Array, gaps: GapCosts, rows: _Rows, trace: Array) -> None:
    width = len(rows.best) - 1
    tracks = len(target) // width
    for j in range(width + 1):
        rows.best[j], rows.insertion[j] = (j > 0) * (gaps.extend * (1 - j) - gaps.open), _IMPOSSIBLE
        trace[j] = DELETION | _LONGER_DELETION * (j > 1)
    for i in range(len(scores) // (tracks * MAX_LETTERS)):
        rows.match[0], deletion, left = _IMPOSSIBLE, _IMPOSSIBLE, _IMPOSSIBLE
        for j in range(width):
            rows.match[j + 1] = rows.best[j]
        for track in range(tracks):
            row = scores[(i * tracks + track) * MAX_LETTERS :]
            for j in range(width):
                rows.match[j + 1] += row[target[track * width + j] & CODE_BITS]
        for j in range(width + 1):
            longer_insertion, longer_deletion = rows.insertion[j] - gaps.extend, deletion - gaps.extend
            insertion, deletion = (
                max(longer_insertion, rows.best[j] - gaps.open),
                max(longer_deletion, left - gaps.open),
            )
            marks = _LONGER_INSERTION * (longer_insertion > rows.best[j] - gaps.open)
            marks |= _LONGER_DELETION * (longer_deletion > left - gaps.open)
            left = max(rows.match[j], insertion, deletion)
            operation = MATCH if left == rows.match[j] else INSERTION if left == insertion else DELETION
            rows.best[j], rows.insertion[j], trace[(i + 1) * (width + 1) + j] = left, insertion, marks | operation


@kernel
def _trace_back(trace: Array, i: int, j: int, operations: Array) -> int:
    """Write each column's operation at the end of the array, and return where they start."""
    stride, at, gap = j + 1, len(operations), MATCH
    while i or j:
        cell = trace[i * stride + j]
        operation = gap if gap != MATCH else cell & _OPERATION
        goes_on = cell & (_LONGER_INSERTION if operation == INSERTION else _LONGER_DELETION)
        gap, at = operation if goes_on else MATCH, at - 1
        operations[at], i, j = operation, i - (operation != DELETION), j - (operation != INSERTION)
    return at
