"""This module finds what a hit's Forward score owes to a bias that both sides share, and not to common descent.

Two rival models score the traced alignment. As with HMMER's null2, the first gives every aligned residue the mean odds
of the aligned positions, which explains composition. The second gives it the mean odds of the positions that are whole
heptads away from its own, over any stretch of the alignment, which explains coiled coils.
"""

import math

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Alignments
from kinseek.scoring.forward import Regions
from kinseek.scoring.hmm_profiles import ODDS, HmmProfiles

PRIORS = (1 / 32, 1 / 8192)
"""These are the prior odds of the two rivals against the background."""
HEPTAD, HEPTADS = 7, 4
"""The second rival looks this many periods to each side."""
FACTORS_PER_LOG = 16
"""A product of this many odds stays within the range of a float."""
RESCALING = 2.0**-512
MATCH, INSERTION, DELETION = Alignments.MATCH, Alignments.INSERTION, Alignments.DELETION


def nats_of(profiles: HmmProfiles, queries: Array, found: Alignments, regions: Regions) -> Array:
    """Return the nats to subtract from each hit. Hits of one profile, in `queries`, should be together."""
    rows, rivals = profiles.lengths[queries].max() + 1, np.empty((len(queries), 2))
    scratch = np.zeros(rows * MAX_LETTERS), np.empty(rows * MAX_LETTERS), np.empty(MAX_LETTERS)
    hits = queries, found.boxes, found.runs, found.run_offsets
    _score_rivals((profiles.emissions, profiles.offsets, ODDS), hits, regions, scratch, rivals)
    return np.logaddexp(0, np.logaddexp(*(rivals + np.log(PRIORS)).T))


@kernel
def _score_rivals(
    model: tuple[Array, Array, Array],
    hits: tuple[Array, Array, Array, Array],
    regions: Regions,
    scratch: tuple[Array, Array, Array],
    rivals: Array,
) -> None:
    (emissions, offsets, odds_of), (queries, boxes, runs, run_offsets) = model, hits
    running_sums, heptad_means, means = scratch
    for hit in range(len(queries)):
        if hit == 0 or queries[hit] != queries[hit - 1]:
            own = emissions[offsets[queries[hit]] * MAX_LETTERS : offsets[queries[hit] + 1] * MAX_LETTERS]
            for cell in range(len(own)):
                running_sums[cell + MAX_LETTERS] = running_sums[cell] + odds_of[own[cell] & 255]
            _fill_heptad_means(running_sums, len(own) // MAX_LETTERS, heptad_means)
        first, end = boxes[4 * hit] * MAX_LETTERS, boxes[4 * hit + 1] * MAX_LETTERS
        for letter in range(MAX_LETTERS):
            means[letter] = (running_sums[end + letter] - running_sums[first + letter]) / ((end - first) // MAX_LETTERS)
        start = regions.starts[hit] + regions.leads[hit]
        stop = start + boxes[4 * hit + 3] - boxes[4 * hit + 2]
        codes, factors, path = (
            regions.codes[start:stop],
            regions.factors[start:stop],
            runs[run_offsets[hit] : run_offsets[hit + 1]],
        )
        rivals[2 * hit] = _composition_nats(means, codes, factors)
        rivals[2 * hit + 1] = _heptad_nats(heptad_means[first:], path, codes, factors)


def _fill_heptad_means(running_sums: Array, length: int, heptad_means: Array) -> None:
    """A position that is beyond the profile's ends counts with odds of 1."""
    for position in range(length):
        row = heptad_means[position * MAX_LETTERS : (position + 1) * MAX_LETTERS]
        for letter in range(MAX_LETTERS):
            row[letter] = 0
        for other in range(position - HEPTADS * HEPTAD, position + HEPTADS * HEPTAD + 1, HEPTAD):
            if other == position:
                continue
            sums = running_sums[max(0, min(other, length - 1)) * MAX_LETTERS :]
            for letter in range(MAX_LETTERS):
                row[letter] += sums[MAX_LETTERS + letter] - sums[letter] if 0 <= other < length else 1.0
        for letter in range(MAX_LETTERS):
            row[letter] /= 2 * HEPTADS


def _composition_nats(means: Array, codes: Array, factors: Array) -> float:
    nats = 0.0
    for group in range(0, len(codes), FACTORS_PER_LOG):
        product = 1.0
        for at in range(group, min(len(codes), group + FACTORS_PER_LOG)):
            product *= means[codes[at] & CODE_BITS] * factors[at]
        nats += math.log(product)
    return nats


def _heptad_nats(means: Array, runs: Array, codes: Array, factors: Array) -> float:
    """Return the log of the odds of the aligned pairs, summed over all stretches of them, for each residue."""
    position, at, ending_here, total, start_odds, rescalings = 0, 0, 0.0, 0.0, 1.0, 0
    for index in range(len(runs)):
        operation, length = runs[index] & 3, runs[index] >> 2
        for step in range(length if operation == MATCH else 0):
            odds = means[(position + step) * MAX_LETTERS + (codes[at + step] & CODE_BITS)] * factors[at + step]
            ending_here = (ending_here + start_odds) * odds
            total += ending_here
            if total * RESCALING > 1:
                ending_here, total, start_odds, rescalings = (
                    ending_here * RESCALING,
                    total * RESCALING,
                    0.0,
                    rescalings + 1,
                )
        position, at = position + length * (operation != DELETION), at + length * (operation != INSERTION)
    return math.log(total / len(codes)) - rescalings * math.log(RESCALING)
