"""These loops take one pair at a time and one cell at a time, in integers that cannot overflow."""

from itertools import groupby

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import MAX_LETTERS, Alignments, GapCosts


def _cell_score(profile: Array, letters: Array, tracks: int, i: int, j: int) -> int:
    score = 0
    for track in range(tracks):
        score += profile[(i * tracks + track) * MAX_LETTERS + letters[j * tracks + track]]
    return score


@kernel
def gapless_score(profile: Array, letters: Array, tracks: int) -> int:
    query_length, target_length = len(profile) // (tracks * MAX_LETTERS), len(letters) // tracks
    best = 0
    for diagonal in range(1 - target_length, query_length):
        total = 0
        for j in range(max(0, -diagonal), min(target_length, query_length - diagonal) + 3):
            if j < target_length and j + diagonal < query_length:
                total += _cell_score(profile, letters, tracks, j + diagonal, j)
            if j % 2 == 1:
                total = max(total, 0)
            if j % 4 == 3:
                best = max(best, total)
    return best


@kernel
def fill_gotoh(profile: Array, letters: Array, tracks: int, gaps: GapCosts, cells: Array, deletions: Array) -> None:
    height = len(deletions)
    for j in range(1, len(cells) // height):
        insertion = 0
        for i in range(1, height):
            insertion = max(insertion - gaps.extend, cells[j * height + i - 1] - gaps.open)
            deletions[i] = max(deletions[i] - gaps.extend, cells[(j - 1) * height + i] - gaps.open)
            match = cells[(j - 1) * height + i - 1] + _cell_score(profile, letters, tracks, i - 1, j - 1)
            cells[j * height + i] = max(0, match, insertion, deletions[i])


def trace_gotoh(profile: Array, letters: Array, gaps: GapCosts, cells: Array) -> tuple[list[int], list[int]]:
    """Return the box and the CIGAR runs of the best alignment."""
    j, i = target_end, query_end = divmod(int(cells.argmax()), cells.shape[1])
    tracks = np.arange(letters.shape[1])
    steps = []
    while cells[j, i] > 0:
        costs = gaps.open + gaps.extend * np.arange(max(i, j))
        if cells[j, i] == cells[j - 1, i - 1] + profile[i - 1, tracks, letters[j - 1]].sum():
            steps.append(Alignments.MATCH)
            i, j = i - 1, j - 1
        elif (fits := cells[j, :i][::-1] - costs[:i] == cells[j, i]).any():
            length = int(fits.argmax()) + 1
            steps += [Alignments.INSERTION] * length
            i -= length
        else:
            length = int((cells[:j, i][::-1] - costs[:j] == cells[j, i]).argmax()) + 1
            steps += [Alignments.DELETION] * length
            j -= length
    return [i, query_end, j, target_end], [len(list(run)) << 2 | step for step, run in groupby(reversed(steps))]
