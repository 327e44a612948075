"""Turn a sensitivity into the scores that a k-mer, its context and its diagonal must reach."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Profiles, Track
from kinseek_plugins.prefilters.kmer.seeds import Seed, score_for_list_length

EXACT_ONLY = 1 << 20
"""No k-mer reaches this threshold."""


class Levels(NamedTuple):
    """Levels say what each sensitivity means. Values between two rows are interpolated."""

    rows: Sequence[tuple[float, float, float, float]]
    """A row has -s, similar k-mers for a position, nats of a k-mer with its context, and excess nats of a diagonal."""
    buckets: int
    """The list lengths are for this many possible k-mers. More need longer lists to be as sensitive."""


SURCHARGED_LEVELS = {
    1e6: ((1.0, 6.5, 11.5, 15.0), (5.0, 5.3, 10.0, 14.0), (9.5, 2.0, 5.7, 4.8)),
    175e6: ((1.0, 6.5, 11.5, 15.0), (5.0, 5.3, 10.0, 14.0), (9.5, 4.1, 8.8, 12.5)),
}
"""These apply with surcharges, for two numbers of target residues: among fewer targets, weaker hits are significant.

A row has -s, nats of a k-mer of four letters, nats of that with its context, and excess nats of a diagonal.
"""
DISTANT_KMER_SHARE, DISTANT_CONTEXT_SHARE = 0.94, 0.88
"""Profiles for distant relatives score short matches lower, so they need only these shares of the thresholds."""


class Surcharged(NamedTuple):
    """This raises the thresholds position by position; see `background`."""

    surcharges: Array = np.zeros(0, np.int8)
    own_kmer: int = -EXACT_ONLY
    """A position's own k-mer is looked up if it reaches this score and its surcharge."""


class Thresholds(NamedTuple):
    kmer: int
    context: int
    """A k-mer and its context together must reach this score."""
    excess_nats: float
    """A diagonal must exceed the logarithm of the product of the two lengths by this many nats."""
    raised: Surcharged = Surcharged()

    def for_profiles(self, profiles: Profiles) -> "Thresholds":
        if not profiles.distant:
            return self
        return self._replace(
            kmer=round(self.kmer * DISTANT_KMER_SHARE), context=round(self.context * DISTANT_CONTEXT_SHARE)
        )


def thresholds_for(sensitivity: float, levels: Levels, track: Track, seed: Seed, exact: bool) -> Thresholds:
    """Return the thresholds for a sensitivity, which means the same list length and evidence in any alphabet."""
    steps, lengths, context_nats, excesses = np.array(levels.rows).T
    length = math.exp(np.interp(sensitivity, steps, np.log(lengths))) * (seed.buckets / levels.buckets) ** 0.75
    kmer = EXACT_ONLY if exact else score_for_list_length(track, seed, length)
    context = round(np.interp(sensitivity, steps, context_nats) / track.nats_per_score)
    return Thresholds(kmer, context, float(np.interp(sensitivity, steps, excesses)))


def surcharged_thresholds(sensitivity: float, residues: float, track: Track, seed: Seed, exact: bool) -> Thresholds:
    """Return the thresholds that positions must exceed by their surcharges, among this many target residues."""
    sizes, levels = np.log(list(SURCHARGED_LEVELS)), np.array(list(SURCHARGED_LEVELS.values()))
    by_size = [[np.interp(sensitivity, rows[:, 0], column) for column in rows.T[1:]] for rows in levels]
    kmer, context, excess = (float(np.interp(math.log(residues), sizes, column)) for column in np.transpose(by_size))
    least = round(kmer * math.sqrt(len(seed.places) / 4) / track.nats_per_score)
    return Thresholds(EXACT_ONLY if exact else least, round(context / track.nats_per_score), excess)
