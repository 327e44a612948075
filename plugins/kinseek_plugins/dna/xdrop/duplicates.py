"""Extensions from different seeds may give one match twice.

Of two alignments of a pair that share their first or last cell, only the better is kept. But the other may have come
from a short match beside an insertion, which does not pay for its gap. That match is then a hit of its own.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Alignments, GapCosts, Pairs, Profiles, Segments, offsets_of, reverse_runs
from kinseek_plugins.dna.xdrop.paths import DELETION, INSERTION, MATCH, pair_score, sequences_of_pair

_FIRST, _LAST = [0, 2], [1, 3]


class Scoring(NamedTuple):
    profiles: Profiles
    targets: Segments
    pairs: Pairs
    gaps: GapCosts
    drop: int
    """A separate match ends where its score has fallen by this much."""


def without_duplicates(found: Alignments, scoring: Scoring, min_scores: Array) -> Alignments:
    ends = []
    for corner, other_corner, direction in ((_FIRST, _LAST, -1), (_LAST, _FIRST, 1)):
        best = _best_of_corner(found, corner)
        beyond = direction * (found.boxes[best][:, other_corner] - found.boxes[:, other_corner])
        if len(rows := np.flatnonzero((beyond > 0).any(axis=1))):
            parts = separate_ends(found.take(rows), direction, scoring)
            is_new = (2 * beyond[rows] >= parts.boxes[:, _LAST] - parts.boxes[:, _FIRST]).any(axis=1)
            ends.append(parts.take(np.flatnonzero(is_new & (parts.scores >= min_scores[parts.pairs].clip(1)))))
        found = found.take(np.flatnonzero(best == np.arange(len(found))))
    if not any(ends):
        return found
    found = Alignments.join([found, *ends])
    for corner in (_FIRST, _LAST):
        found = found.take(np.flatnonzero(_best_of_corner(found, corner) == np.arange(len(found))))
    return found.by_pair()


def _best_of_corner(found: Alignments, corner: list[int]) -> Array:
    """Return, for each alignment, the best one of its pair that has the same cell in this corner."""
    keys, best = np.column_stack([found.pairs, found.boxes[:, corner]]), np.empty(len(found), np.int64)
    order = np.lexsort((-found.scores, *keys.T[::-1]))
    is_best = np.diff(keys[order], axis=0, prepend=-1).any(axis=1)
    best[order] = order[is_best][np.cumsum(is_best) - 1]
    return best


def separate_ends(found: Alignments, direction: int, scoring: Scoring) -> Alignments:
    """Return the match at the start of each alignment, or with -1 at its end. Where there is none, its score is 0."""
    profiles, targets, pairs, gaps, drop = scoring
    scores, counts = np.zeros((2, len(found)), np.int64)
    boxes, runs = found.boxes.copy(), np.empty_like(found.runs)
    sequences = (profiles.segments.codes, profiles.offsets), (targets.codes, targets.offsets)
    old = pairs.queries[found.pairs], pairs.targets[found.pairs], found.runs, found.run_offsets
    _cut_ends(profiles.table, profiles.by_code, sequences, old, direction, gaps, drop, (scores, boxes, runs, counts))
    offsets = offsets_of(counts)
    return Alignments(found.pairs, scores, boxes, runs[: offsets[-1]], offsets)


@kernel
def _cut_ends(
    table: Array,
    by_code: int,
    sequences: tuple[tuple[tuple[Array, ...], Array], ...],
    old: tuple[Array, Array, Array, Array],
    direction: int,
    gaps: GapCosts,
    drop: int,
    new: tuple[Array, Array, Array, Array],
) -> None:
    (queries, targets, old_runs, offsets), (scores, boxes, runs, counts) = old, new
    back = int(direction < 0)
    for hit in range(len(scores)):
        pair, box = sequences_of_pair(table, by_code, sequences, queries[hit], targets[hit]), boxes[4 * hit :]
        i, j, total, kept = box[back] - back, box[2 + back] - back, 0, 0
        for run in range(offsets[hit + 1] - offsets[hit]):
            runs[run] = old_runs[offsets[hit + 1] - 1 - run if back else offsets[hit] + run]
            operation, length = runs[run] & 3, runs[run] >> 2
            for step in range(length if operation == MATCH else 0):
                row, column = i + direction * step, j + direction * step
                total += pair_score(pair, pair.query_start + row, pair.target_start + column)
                if total <= max(0, scores[hit] - drop):
                    break
                if total > scores[hit]:
                    scores[hit], counts[hit], kept = total, run + 1, step + 1
                    box[1 - back], box[3 - back] = row + 1 - back, column + 1 - back
            total -= 0 if operation == MATCH else gaps.open + (length - 1) * gaps.extend
            if total <= max(0, scores[hit] - drop):
                break
            i, j = i + direction * length * (operation != DELETION), j + direction * length * (operation != INSERTION)
        if counts[hit]:
            runs[counts[hit] - 1] = kept << 2 | MATCH
            reverse_runs(runs, 0, counts[hit] * back)
            runs = runs[counts[hit] :]
