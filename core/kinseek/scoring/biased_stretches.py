"""The biased stretches of a profile HMM: finding them, and taking away what any protein with that bias would score.

A stretch is biased if the positions that are whole heptads away predict its residues. That holds for coiled coils, and
also for low complexity and membrane helices.
"""

import math
from dataclasses import replace

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Track
from kinseek.plugin.fields import SCORE_UNIT
from kinseek.scoring.hmm_profiles import ODDS, HmmProfiles
from kinseek.scoring.scheme import stored_as_scores
from kinseek.scoring.shared_bias import HEPTAD, HEPTADS

POSITION_NATS, BORDER_NATS = 0.15, 4.0
"""A biased stretch must earn this much for each of its positions, and this much for each of its two ends."""


def biased_positions(profiles: HmmProfiles) -> Array:
    """Return a bool for each position of the profiles."""
    is_biased = np.empty(len(profiles.emissions), bool)
    leads = np.empty(profiles.lengths.max())
    _find_stretches(profiles.emissions, profiles.segments.codes[0], profiles.offsets, ODDS, leads, is_biased)
    return is_biased


def discounted(profiles: HmmProfiles, is_biased: Array, track: Track) -> HmmProfiles:
    """Return the profiles with a lower score, at these positions, for each letter that the bias favours."""
    emissions = profiles.emissions.copy()
    _discount(profiles.emissions, profiles.offsets, ODDS, is_biased, emissions)
    scores = stored_as_scores(emissions, track, 1).reshape(profiles.table.shape)
    return replace(profiles, table=scores, emissions=emissions)


def _heptad_nats(emissions: Array, odds_of: Array, position: int, letter: int) -> float:
    """Return the log of a letter's mean odds at the positions whole heptads away. Beyond the ends they are 1."""
    length = len(emissions) // MAX_LETTERS
    total = 0.0
    for other in range(position - HEPTADS * HEPTAD, position + HEPTADS * HEPTAD + 1, HEPTAD):
        if other != position:
            total += odds_of[emissions[other * MAX_LETTERS + letter] & 255] if 0 <= other < length else 1.0
    return math.log(total / (2 * HEPTADS))


@kernel
def _find_stretches(
    emissions: Array, codes: Array, offsets: Array, odds_of: Array, leads: Array, is_biased: Array
) -> None:
    """This is the Viterbi algorithm for two states. `leads` holds by how much the biased one is ahead."""
    for profile in range(len(offsets) - 1):
        start, stop = offsets[profile], offsets[profile + 1]
        own = emissions[start * MAX_LETTERS : stop * MAX_LETTERS]
        lead = -BORDER_NATS
        for position in range(stop - start):
            gain = _heptad_nats(own, odds_of, position, codes[start + position] & CODE_BITS) - POSITION_NATS
            lead = max(-BORDER_NATS, min(BORDER_NATS, lead)) + gain
            leads[position] = lead
        biased = False
        for position in range(stop - start - 1, -1, -1):
            biased = leads[position] > (-BORDER_NATS if biased else BORDER_NATS)
            is_biased[start + position] = biased


@kernel
def _discount(emissions: Array, offsets: Array, odds_of: Array, is_biased: Array, lowered: Array) -> None:
    for profile in range(len(offsets) - 1):
        start, stop = offsets[profile], offsets[profile + 1]
        own = emissions[start * MAX_LETTERS : stop * MAX_LETTERS]
        for position in range(stop - start):
            if not is_biased[start + position]:
                continue
            for letter in range(MAX_LETTERS):
                cell = (start + position) * MAX_LETTERS + letter
                bias = math.ceil(_heptad_nats(own, odds_of, position, letter) / SCORE_UNIT)
                lowered[cell] = max(-127, emissions[cell] - max(0, bias))
