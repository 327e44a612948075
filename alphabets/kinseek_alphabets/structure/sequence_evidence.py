"""What a hit's amino acids alone show. This holds whatever its shape, as for a lone helix or an unfolded tail."""

import math

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import MAX_LETTERS, Alignments, HitTable
from kinseek_alphabets.protein import AMINO_ACIDS
from kinseek_alphabets.structure.coordinates import Side

MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION
SIDES: tuple[Side, ...] = ("query", "target")
GAP_OPEN, GAP_EXTEND = 12, 1
NATS_PER_SCORE, CHANCE_FACTOR = 0.267, 0.041
"""These are BLAST's lambda and K for BLOSUM62 with those gap costs."""


def start_residues(hits: HitTable) -> Array:
    """Return where each hit starts among all residues of the queries' records, and among those of the targets'."""
    (queries, query_places), (targets, target_places) = hits.records("query"), hits.records("target")
    record_starts = np.column_stack([queries.offsets[query_places], targets.offsets[target_places]])
    return record_starts + hits.alignments.boxes[:, ::2]


def sequence_nats(hits: HitTable, known: Array) -> Array:
    """Return the evidence of the best stretch of each alignment by BLOSUM62, or `known` where that is higher.

    The stretch loses the log of the mean odds between its own residues, once for each pair. So a composition that
    both sides share, such as that of a membrane helix or of a backbone of glycines, is no evidence.
    """
    if not all("aa" in hits.fields(side) for side in ("query", "target")):
        return known
    found, starts = hits.alignments, start_residues(hits)
    codes = tuple(AMINO_ACIDS.encode(hits.records(side)[0].fields["aa"]) for side in SIDES)
    costs = np.log(CHANCE_FACTOR * hits.column("qlen") * hits.column("tlen")).clip(0)
    nats, counts = known + costs, np.empty(2 * MAX_LETTERS, np.int64)
    tables = AMINO_ACIDS.scores, np.exp(NATS_PER_SCORE * AMINO_ACIDS.scores)
    _raise_to_sequence(found.runs, found.run_offsets, starts, codes, tables, counts, nats)
    return np.maximum(nats - costs, known)


def _best_stretch(
    runs: Array, query: Array, target: Array, matrix: Array, odds: Array
) -> tuple[int, float, int, int, int, int]:
    """Return the score of an alignment's best stretch, the sum of its pairs' odds, and its box."""
    i = j = total = first_i = first_j = 0
    paired_odds, best = 0.0, (0, 0.0, 0, 0, 0, 0)
    for run in range(len(runs)):
        operation, length = runs[run] & 3, runs[run] >> 2
        for step in range(length if operation == MATCH else 0):
            if total <= 0:
                total, paired_odds, first_i, first_j = 0, 0.0, i + step, j + step
            cell = query[i + step] * MAX_LETTERS + target[j + step]
            total, paired_odds = total + matrix[cell], paired_odds + odds[cell]
            if total > best[0]:
                best = total, paired_odds, first_i, i + step + 1, first_j, j + step + 1
        total -= 0 if operation == MATCH else GAP_OPEN + (length - 1) * GAP_EXTEND
        i, j = i + length * (operation != DELETION), j + length * (operation != INSERTION)
    return best


def _bias(query: Array, target: Array, paired_odds: float, odds: Array, counts: Array) -> float:
    """Return the log of the mean odds between the residues of two stretches that are not paired, if above 0."""
    for letter in range(2 * MAX_LETTERS):
        counts[letter] = 0
    for i in range(len(query)):
        counts[query[i]] += 1
    for j in range(len(target)):
        counts[MAX_LETTERS + target[j]] += 1
    total, others = -paired_odds, len(query) * len(target) - min(len(query), len(target))
    for letter in range(MAX_LETTERS):
        for other in range(MAX_LETTERS if counts[letter] else 0):
            total += counts[letter] * counts[MAX_LETTERS + other] * odds[letter * MAX_LETTERS + other]
    return math.log(total / others) if total > others > 0 else 0.0


@kernel
def _raise_to_sequence(
    runs: Array,
    run_offsets: Array,
    starts: Array,
    codes: tuple[Array, ...],
    tables: tuple[Array, Array],
    counts: Array,
    nats: Array,
) -> None:
    matrix, odds = tables
    for hit in range(len(nats)):
        query, target = codes[0][starts[2 * hit] :], codes[1][starts[2 * hit + 1] :]
        own = runs[run_offsets[hit] : run_offsets[hit + 1]]
        score, paired_odds, i, end_i, j, end_j = _best_stretch(own, query, target, matrix, odds)
        if score and NATS_PER_SCORE * score > nats[hit]:
            bias = _bias(query[i:end_i], target[j:end_j], paired_odds, odds, counts) * min(end_i - i, end_j - j)
            nats[hit] = max(nats[hit], NATS_PER_SCORE * score - bias)
