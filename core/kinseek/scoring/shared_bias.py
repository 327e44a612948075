"""This module finds what a hit's Forward score owes to composition alone, after the corrections of its two sides.

As with HMMER's null2, a rival model gives every aligned residue the mean odds of the aligned positions.
"""

import math

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, MAX_LETTERS
from kinseek.scoring.forward import Regions
from kinseek.scoring.hmm_profiles import ODDS, HmmProfiles

PRIOR = 1 / 32
"""These are the prior odds of the rival model against the background."""
FACTORS_PER_LOG = 16
"""A product of this many odds stays within the range of a float."""


def nats_of(profiles: HmmProfiles, queries: Array, boxes: Array, regions: Regions) -> Array:
    """Return the nats to subtract from each hit. Hits of one profile, in `queries`, should be together."""
    sums, rivals = np.zeros((profiles.lengths[queries].max() + 2, MAX_LETTERS)), np.empty(len(queries))
    _score_rivals(profiles.emissions, profiles.offsets, ODDS, queries, boxes, regions, sums[1:], sums[0], rivals)
    return np.logaddexp(0, rivals + math.log(PRIOR))


@kernel
def _score_rivals(
    emissions: Array,
    offsets: Array,
    odds_of: Array,
    queries: Array,
    boxes: Array,
    regions: Regions,
    sums: Array,
    means: Array,
    rivals: Array,
) -> None:
    """`sums` starts with a row of zeros, and takes the current profile's running sums of odds."""
    for hit in range(len(queries)):
        if hit == 0 or queries[hit] != queries[hit - 1]:
            own = emissions[offsets[queries[hit]] * MAX_LETTERS : offsets[queries[hit] + 1] * MAX_LETTERS]
            for cell in range(len(own)):
                sums[cell + MAX_LETTERS] = sums[cell] + odds_of[own[cell] & 255]
        first, end = boxes[4 * hit], boxes[4 * hit + 1]
        for letter in range(MAX_LETTERS):
            means[letter] = (sums[end * MAX_LETTERS + letter] - sums[first * MAX_LETTERS + letter]) / (end - first)
        start, nats = regions.starts[hit] + regions.leads[hit], 0.0
        stop = start + boxes[4 * hit + 3] - boxes[4 * hit + 2]
        for group in range(start, stop, FACTORS_PER_LOG):
            product = 1.0
            for at in range(group, min(stop, group + FACTORS_PER_LOG)):
                product *= means[regions.codes[at] & CODE_BITS] * regions.factors[at]
            nats += math.log(product)
        rivals[hit] = nats
