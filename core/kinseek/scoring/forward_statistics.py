"""This module turns Forward scores into P-values, with a calibration for each query.

The odds of a profile HMM average 1 against unrelated sequences, so a pair's summed odds pass x with a probability of
K m n / x, where m and n are the two lengths. No simulation is needed for that slope. K is calibrated for each profile,
from its length and its information, with constants that were fitted to the hits of reversed proteins.
"""

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import MAX_LETTERS, Track
from kinseek.plugin.fields import SCORE_UNIT
from kinseek.scoring.hmm_profiles import ODDS, HmmProfiles

UNIT_K, INFORMATION_POWER = 6.2, -0.4
"""This is K of long sequences at one nat for each position. Flatter profiles have more alignments of similar score."""
STRUCTURE_FACTOR = 1.32
"""K is this much higher if the model knows structure, as its profiles match the helices and strands of other folds."""
EDGE_NATS, EDGE_POWER = 65.0, 2
"""A side that can hold only this much information is too short for half of the chance alignments."""
LEAST_EDGE_FACTOR = 0.018
USUAL_ODDS, USUAL_ODDS_POWER = 30.0, 4
"""Tiny alignments alone add up to about this much for each cell of any pair's matrix, which is no evidence."""
_LEAST_INFORMATION = 0.1


def evidence(profiles: HmmProfiles, track: Track, queries: Array, target_lengths: Array, log_sums: Array) -> Array:
    """Return -ln(P-value) for each pair of a profile and a target's length, from its Forward score in nats."""
    per_cell = log_sums - np.log(profiles.lengths[queries] * target_lengths)
    discount = np.logaddexp(0, USUAL_ODDS_POWER * (np.log(USUAL_ODDS) - per_cell))
    return per_cell - discount - _log_k(profiles, track, queries, target_lengths)


def _log_k(profiles: HmmProfiles, track: Track, queries: Array, target_lengths: Array) -> Array:
    chosen, place = np.unique(queries, return_inverse=True)
    sums = np.zeros((2, len(chosen), MAX_LETTERS))
    _sum_columns(profiles.emissions, profiles.offsets[chosen], profiles.offsets[chosen + 1], ODDS, sums[0], sums[1])
    odds, scores = (np.einsum("pa,a->p", each, track.frequencies) for each in sums)
    information = (scores * SCORE_UNIT / odds).clip(_LEAST_INFORMATION)[place]
    sides = profiles.lengths[queries], target_lengths
    edge_factor = 1 / (1 + sum((EDGE_NATS / (information * lengths)) ** EDGE_POWER for lengths in sides))
    unit_k = UNIT_K * STRUCTURE_FACTOR if profiles.knows_structure else UNIT_K
    return np.log(unit_k * information**INFORMATION_POWER * np.maximum(edge_factor, LEAST_EDGE_FACTOR))


@kernel
def _sum_columns(emissions: Array, starts: Array, stops: Array, odds_of: Array, odds: Array, scores: Array) -> None:
    """For each range of positions and each letter, add up the odds, and the scores times their odds."""
    for index in range(len(starts)):
        for position in range(starts[index], stops[index]):
            for letter in range(MAX_LETTERS):
                score = emissions[position * MAX_LETTERS + letter]
                odds[index * MAX_LETTERS + letter] += odds_of[score & 255]
                scores[index * MAX_LETTERS + letter] += odds_of[score & 255] * score
