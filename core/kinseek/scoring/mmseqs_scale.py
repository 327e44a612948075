"""These functions put scores on MMseqs2's scale, for pipelines that filter on fixed bit scores.

MMseqs2 corrects for composition in another way, which takes less from a strong hit, and its bits are Karlin and
Altschul's with no regard to the lengths. A hit's traceback is therefore scored again as MMseqs2 would score it.
"""

import math

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments, GapCosts, Segments, Track
from kinseek.plugin.matrices import builtin_name

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
HALF_WINDOW = 20
BLOSUM62_ENTROPY = 0.4


def _entropy(track: Track) -> float:
    """Return the matrix's relative entropy, in nats a pair. The higher it is, the less gaps add to chance scores."""
    nats = track.nats_per_score * track.scores
    return float((np.outer(track.frequencies, track.frequencies) * np.exp(nats) * nats).sum())


def bits(scores: Array, track: Track, gaps: GapCosts | None) -> Array:
    """Return the bits of raw scores; `gaps` is None for ungapped alignment.

    MMseqs2 finds lambda and K by simulation. These formulas were fitted to its output for BLOSUM62 at ten gap
    costs, for three other matrices and for DNA.
    """
    ungapped, loss = track.nats_per_score, 0.0
    if gaps:
        loss = min(0.5, 1.324 * math.exp(-1.118 * ungapped * gaps.open) * (ungapped * gaps.extend) ** -1.5)
        loss *= (BLOSUM62_ENTROPY / _entropy(track)) ** 0.37
    factor, ungapped_k = (1.0, 0.43) if track.is_nucleotide else (1.013, 0.145)
    return (factor * ungapped * (1 - loss) * scores - math.log(ungapped_k) + 7.8 * loss) / math.log(2)


def is_blosum62(matrix: object) -> bool:
    """Return whether a track's matrix is the built-in BLOSUM62, under any of its names."""
    return isinstance(matrix, str) and builtin_name(matrix) == "BLOSUM62"


def diamond_bits(scores: Array) -> Array:
    """Return the bits of raw BLOSUM62 scores by BLAST's lambda and K for its default gap costs, as DIAMOND does."""
    return (0.267 * scores - math.log(0.041)) / math.log(2)


def corrected_scores(
    found: Alignments,
    queries: Segments,
    query_indices: Array,
    target_codes: Array,
    target_starts: Array,
    track: Track,
    gaps: GapCosts,
) -> Array:
    """Score each alignment with MMseqs2's correction. `target_starts` are where the alignments begin in the codes."""
    scores, bias = np.empty(len(found), np.int64), np.empty(queries.lengths.max(initial=0), np.int64)
    _rescore(
        np.argsort(query_indices, kind="stable"),
        (found.runs, found.run_offsets, found.boxes),
        (queries.codes[0], queries.offsets, query_indices),
        (target_codes, target_starts),
        (track.scores, track.scores @ track.frequencies),
        gaps,
        bias,
        scores,
    )
    return scores


def _fill_bias(query: Array, matrix: Array, expected: Array, bias: Array) -> None:
    """Compute MMseqs2's bias for each position: its letter's mean score against the background, less that in the
    window.
    """
    for i in range(len(query)):
        start, stop, code = max(0, i - HALF_WINDOW), min(len(query), i + HALF_WINDOW), query[i] & CODE_BITS
        row = matrix[code * MAX_LETTERS :]
        total = -row[code]
        for j in range(start, stop):
            total += row[query[j] & CODE_BITS]
        bias[i] = math.floor(expected[code] - total / (stop - start) + 0.5)


@kernel
def _rescore(
    by_query: Array,
    found: tuple[Array, Array, Array],
    queries: tuple[Array, Array, Array],
    targets: tuple[Array, Array],
    scoring: tuple[Array, Array],
    gaps: GapCosts,
    bias: Array,
    scores: Array,
) -> None:
    (runs, run_offsets, boxes), (codes, offsets, indices), (target, target_starts) = found, queries, targets
    for turn in range(len(by_query)):
        hit = by_query[turn]
        query = codes[offsets[indices[hit]] : offsets[indices[hit] + 1]]
        if turn == 0 or indices[hit] != indices[by_query[turn - 1]]:
            _fill_bias(query, scoring[0], scoring[1], bias)
        i, j, total = boxes[4 * hit], target_starts[hit], 0
        for run in range(run_offsets[hit], run_offsets[hit + 1]):
            operation, length = runs[run] & 3, runs[run] >> 2
            for step in range(length if operation == MATCH else 0):
                cell = (query[i + step] & CODE_BITS) * MAX_LETTERS + (target[j + step] & CODE_BITS)
                total += scoring[0][cell] + bias[i + step]
            total -= 0 if operation == MATCH else gaps.open + (length - 1) * gaps.extend
            i, j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
        scores[hit] = total
