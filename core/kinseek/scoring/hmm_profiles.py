"""`HmmProfiles` are profiles that also hold what the Forward algorithm needs: finer scores, and gap probabilities."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import MAX_LETTERS, Profiles, Segments
from kinseek.plugin.fields import SCORE_UNIT
from kinseek.scoring.scheme import STORED_NATS, WINDOW, ScoringScheme, stored_as_scores

BIAS_SHARE = 0.5
"""This share of each side's local bias is discounted, so the null model is the geometric mean of the two sides'."""
UNBIASED_NEIGHBOURS = 10
"""This many positions of background composition are added to each window."""
ODDS = np.rint(np.exp(STORED_NATS) * 2**24) / 2**24
"""These are the odds of each stored score, by its byte. They are rounded, so sums of them are exact on any machine."""


@dataclass(frozen=True, eq=False, kw_only=True)
class HmmProfiles(Profiles):
    """Prefilters and aligners see these as any other profiles, and `take` and `parts` return plain ones."""

    emissions: Array
    """These are the `scores` before rounding: int8 of shape (positions, MAX_LETTERS), in `SCORE_UNIT`."""
    gaps: Array
    """These are the gap probabilities of `Hmm.gaps`, as uint16 in `GAP_UNIT`."""
    corrects_composition: bool
    are_domains: bool
    """This is true for stored HMMs, which describe a domain and not a whole protein."""
    knows_structure: bool = False
    """This is true if they come from a model that predicts other tracks too."""

    @property
    def are_reversed(self) -> Array:
        """Return which profiles are read from their end, so that their deletions open where they closed."""
        return np.zeros(len(self), bool)

    @classmethod
    def of(
        cls,
        scheme: ScoringScheme,
        segments: Segments,
        emissions: Array,
        gaps: Array,
        are_domains: bool = False,
        knows_structure: bool = False,
    ) -> Self:
        """Make the profiles from log-odds in their stored form, after correcting those for local composition."""
        if scheme.composition_weight:
            emissions = without_local_bias(emissions, segments.offsets, np.flatnonzero(scheme.tracks[0].frequencies))
        return cls(
            stored_as_scores(emissions, scheme.tracks[0], 1).reshape(-1, 1, MAX_LETTERS),
            segments,
            learned=True,
            distant=True,
            emissions=emissions,
            gaps=gaps,
            are_domains=are_domains,
            knows_structure=knows_structure,
            corrects_composition=bool(scheme.composition_weight),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PredictedProfiles(Profiles):
    """A model has predicted these for tracks that it does not read. `take` and `parts` return plain profiles."""

    of_residues: HmmProfiles | None
    """If the first track is amino acids, these are the HMMs of that alone."""


def without_local_bias(emissions: Array, offsets: Array, letters: Array) -> Array:
    """Subtract from each letter's score `BIAS_SHARE` of the log of its mean odds at the neighbouring positions."""
    corrected = emissions.copy()
    _subtract_bias(emissions.view(np.uint8), offsets, letters, ODDS, np.empty(MAX_LETTERS), corrected)
    return corrected


@kernel
def _subtract_bias(given: Array, offsets: Array, letters: Array, odds: Array, sums: Array, corrected: Array) -> None:
    for segment in range(len(offsets) - 1):
        start, stop = offsets[segment], offsets[segment + 1]
        for letter in range(MAX_LETTERS):
            sums[letter] = UNBIASED_NEIGHBOURS
        for at in range(start - WINDOW, stop):
            count = min(stop, at + WINDOW + 1) - max(start, at - WINDOW) - 1 + UNBIASED_NEIGHBOURS
            for index in range(len(letters)):
                letter = letters[index]
                cell = at * MAX_LETTERS + letter
                if at + WINDOW < stop:
                    sums[letter] += odds[given[cell + WINDOW * MAX_LETTERS]]
                if at - WINDOW > start:
                    sums[letter] -= odds[given[cell - (WINDOW + 1) * MAX_LETTERS]]
                if at >= start:
                    bias = math.log((sums[letter] - odds[given[cell]]) / count) * (BIAS_SHARE / SCORE_UNIT)
                    corrected[cell] = max(-127, min(127, corrected[cell] - math.floor(bias + 0.5)))
