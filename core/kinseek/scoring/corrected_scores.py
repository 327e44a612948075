"""MMseqs2 and DIAMOND correct for composition in other ways than kinseek, which take less from a strong hit.

To put a hit on their scales, its traceback is scored again as they would score it.
"""

import math

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments, GapCosts, Profiles, Segments, Track

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
HALF_WINDOW = 20
_STANDARD_LETTERS = 20
_BLOSUM62_SHARES = (742, 247, 536, 543, 474, 741, 262, 679, 582, 989, 250, 446, 385, 343, 516, 572, 509, 729, 130, 323)
"""These are per ten thousand, in alphabetical order. DIAMOND takes them for the background of any matrix."""


def corrected_scores(
    found: Alignments,
    queries: Segments,
    query_indices: Array,
    target_codes: Array,
    target_starts: Array,
    track: Track,
    gaps: GapCosts,
    as_diamond: bool = False,
) -> Array:
    """Score each alignment with MMseqs2's correction, or DIAMOND's.

    `target_starts` are where the alignments begin in the codes.
    """
    scores, bias = np.empty(len(found), np.int64), np.empty(queries.lengths.max(initial=0), np.int64)
    _rescore(
        np.argsort(query_indices, kind="stable"),
        (found.runs, found.run_offsets, found.boxes),
        (queries.codes[0], queries.offsets, query_indices),
        (target_codes, target_starts),
        (track.scores, _expected_scores(track, as_diamond)),
        gaps,
        as_diamond,
        bias,
        scores,
    )
    return scores


def diamond_profiles(queries: Segments, track: Track) -> Profiles:
    """Return each position's row of the matrix, with DIAMOND's correction."""
    scores = np.empty((queries.offsets[-1], 1, MAX_LETTERS), np.int8)
    scoring, bias = (track.scores, _expected_scores(track, True)), np.empty(queries.lengths.max(), np.int64)
    _fill_profiles(queries.codes[0], queries.offsets, scoring, bias, scores)
    return Profiles(scores, queries)


def _expected_scores(track: Track, as_diamond: bool) -> Array:
    """Return each letter's mean score against the background."""
    if not as_diamond:
        return track.scores @ track.frequencies
    shares = dict(zip("ACDEFGHIKLMNPQRSTVWY", _BLOSUM62_SHARES, strict=True))
    return track.scores @ [shares.get(letter, 0) for letter in track.letters.ljust(MAX_LETTERS)] / sum(shares.values())


def _fill_bias(query: Array, matrix: Array, expected: Array, as_diamond: bool, bias: Array) -> None:
    """Compute each position's bias: its letter's mean score against the background, less that in a window around it."""
    for i in range(len(query)):
        start, stop = max(0, i - HALF_WINDOW), min(len(query), i + HALF_WINDOW + as_diamond)
        code = query[i] & CODE_BITS
        row = matrix[code * MAX_LETTERS :]
        total = -row[code]
        for j in range(start, stop):
            total += row[query[j] & CODE_BITS]
        bias[i] = math.floor(expected[code] - total / max(1, stop - start - as_diamond) + 0.5)
        if as_diamond and code >= _STANDARD_LETTERS:
            bias[i] = 0


@kernel
def _fill_profiles(codes: Array, offsets: Array, scoring: tuple[Array, Array], bias: Array, scores: Array) -> None:
    for segment in range(len(offsets) - 1):
        query = codes[offsets[segment] : offsets[segment + 1]]
        _fill_bias(query, scoring[0], scoring[1], True, bias)
        for i in range(len(query)):
            row, own = (
                scoring[0][(query[i] & CODE_BITS) * MAX_LETTERS :],
                scores[(offsets[segment] + i) * MAX_LETTERS :],
            )
            for code in range(MAX_LETTERS):
                own[code] = row[code] + bias[i]


@kernel
def _rescore(
    by_query: Array,
    found: tuple[Array, Array, Array],
    queries: tuple[Array, Array, Array],
    targets: tuple[Array, Array],
    scoring: tuple[Array, Array],
    gaps: GapCosts,
    as_diamond: bool,
    bias: Array,
    scores: Array,
) -> None:
    (runs, run_offsets, boxes), (codes, offsets, indices), (target, target_starts) = found, queries, targets
    for turn in range(len(by_query)):
        hit = by_query[turn]
        query = codes[offsets[indices[hit]] : offsets[indices[hit] + 1]]
        if turn == 0 or indices[hit] != indices[by_query[turn - 1]]:
            _fill_bias(query, scoring[0], scoring[1], as_diamond, bias)
        i, j, total = boxes[4 * hit], target_starts[hit], 0
        for run in range(run_offsets[hit], run_offsets[hit + 1]):
            operation, length = runs[run] & 3, runs[run] >> 2
            for step in range(length if operation == MATCH else 0):
                cell = (query[i + step] & CODE_BITS) * MAX_LETTERS + (target[j + step] & CODE_BITS)
                total += scoring[0][cell] + bias[i + step]
            total -= 0 if operation == MATCH else gaps.open + (length - 1) * gaps.extend
            i, j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
        scores[hit] = total
