"""Chance scores for any alphabet, measured for each query against decoys.

A decoy is a chain of short pieces from random places in the targets. It keeps what makes real strings unlike random
ones (their composition, runs, and the agreement between tracks) and has no relatives.
"""

from collections.abc import Callable

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Kernels, Pairs, Profiles, Segments, offsets_of
from kinseek.scoring.scheme import Scheme
from kinseek.scoring.statistics import ChanceScores, gumbel_from_moments, random_shares

DECOY_LENGTHS, DECOY_COUNTS = np.array([64, 160, 400]), np.array([192, 192, 96])
PIECE = 8
SAFETY = 1.05
"""Spreads are widened by about their sampling error, so that a lucky estimate does not make false hits."""


def make_decoys(targets: Segments) -> Segments:
    offsets = offsets_of(np.repeat(DECOY_LENGTHS, DECOY_COUNTS))
    starts = (random_shares(np.random.PCG64(1), offsets[-1] // PIECE) * targets.residue_count).astype(np.int64)
    places = (starts[:, None] + np.arange(PIECE)).ravel() % targets.residue_count + targets.offsets[0]
    return Segments(tuple(codes[places] for codes in targets.codes), offsets)


class QueryCalibration:
    def __init__(self, scheme: Scheme, targets: Segments, load: Callable[[Segments], Kernels]) -> None:
        self._gaps, self._decoys = scheme.gaps, load(make_decoys(targets))

    def chance_scores(self, profiles: Profiles, pairs: Pairs, target_lengths: Array) -> ChanceScores:
        decoy_count = int(DECOY_COUNTS.sum())
        scores = self._decoys.score(profiles, Pairs.all(len(profiles), decoy_count), self._gaps).reshape(
            -1, decoy_count
        )
        by_length = np.split(scores, np.cumsum(DECOY_COUNTS)[:-1], axis=1)
        short, middle, long = (part.mean(axis=1) for part in by_length)
        variance = sum(part.var(axis=1) * part.shape[1] for part in by_length) / decoy_count
        location, spread = (values[pairs.queries] for values in gumbel_from_moments(middle, np.asarray(variance)))
        step = np.log(DECOY_LENGTHS[1] / DECOY_LENGTHS[0])
        distance = np.log(target_lengths.clip(DECOY_LENGTHS[0] // 2) / DECOY_LENGTHS[1])
        slope = np.where(
            distance < 0,
            (middle - short)[pairs.queries] / step,
            np.maximum((long - middle)[pairs.queries] / step, spread),
        )
        spread = SAFETY * spread * np.exp(0.1 * distance.clip(-1, 2))
        return ChanceScores(location + slope * distance, spread, spread)
