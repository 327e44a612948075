"""This module measures each query's chance scores against decoys, which works for any alphabet.

A decoy is a chain of pieces from random places in real records. It keeps what makes real strings unlike random ones:
their composition, their runs and motifs, and the agreement between tracks.
"""

import hashlib
from collections.abc import Callable

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Alphabet, GapCosts, Kernels, Pairs, Profiles, Segments, offsets_of
from kinseek.scoring.statistics import ChanceScores, gumbel_from_moments, random_shares

DECOY_LENGTHS, DECOY_COUNTS = np.array([64, 160, 400]), np.array([128, 192, 64])
PIECE, SHORT_PIECE = 32, 8
MANY_TARGETS = 1000
"""Fewer targets may well all be related to the query, so only short pieces of them are safe."""
OUTLIER_SPREADS = 7
"""A decoy that scores this far above the median holds a piece of a relative, and is left out."""
TRIMMED_SHARE = 0.1
"""This share of the other scores, the highest, is lowered to the next score."""
SAFETY = 1.3
"""Spreads are widened by what the trimming takes, and by their sampling error."""
SPREAD_GROWTH = 0.1
"""The spread grows with this power of the target's length, over the range in which edges matter."""
_MOST_KEPT = 1 << 17


def make_decoys(alphabet: Alphabet, targets: Segments) -> Segments:
    """Build the decoys from the alphabet's sample of unrelated records, or else from the targets."""
    sample = alphabet.unrelated_records()
    sample = sample if sample and alphabet.accepts(sample.fields) else None
    source = alphabet.segments(sample) if sample else targets
    piece = PIECE if sample or len(targets) >= MANY_TARGETS else SHORT_PIECE
    offsets = offsets_of(np.repeat(DECOY_LENGTHS, DECOY_COUNTS))
    starts = (random_shares(np.random.PCG64(1), offsets[-1] // piece) * source.residue_count).astype(np.int64)
    places = (starts[:, None] + np.arange(piece)).ravel() % source.residue_count + source.offsets[0]
    return Segments(tuple(np.ascontiguousarray(codes[places], np.uint8) for codes in source.codes), offsets)


def _robust_moments(scores: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of each row of scores, without outliers and with the highest trimmed."""
    scores = np.sort(scores, axis=1)
    # Under a Gumbel distribution, the lowest sixth ends about one spread below the median.
    median, low = scores[:, [scores.shape[1] // 2]], scores[:, [scores.shape[1] // 6]]
    inliers = scores <= median + OUTLIER_SPREADS * (median - low).clip(1.5)
    last = ((1 - TRIMMED_SHARE) * inliers.sum(axis=1, keepdims=True)).astype(np.int64)
    scores = np.minimum(scores, np.take_along_axis(scores, last, axis=1))
    return scores.mean(axis=1, where=inliers), scores.var(axis=1, where=inliers)


class QueryCalibration:
    def __init__(self, decoys: Segments, gaps: GapCosts, load: Callable[[Segments], Kernels]) -> None:
        self._gaps, self._count, self._decoys = gaps, len(decoys), load(decoys)
        self._known: dict[bytes, Array] = {}
        """Workflows align one query many times, so its fit is kept, under a digest of its profile."""

    def chance_scores(self, profiles: Profiles, pairs: Pairs, target_lengths: Array) -> ChanceScores:
        """Return the Gumbel distribution of each pair's chance scores, from its query's scores against the decoys."""
        queries, places = np.unique(pairs.queries, return_inverse=True)
        location, slope, spread = self._fits(profiles, queries)[places].T
        distance = np.log(target_lengths.clip(DECOY_LENGTHS[0] // 2) / DECOY_LENGTHS[1])
        spread = SAFETY * spread * np.exp(SPREAD_GROWTH * distance.clip(-1, 2))
        return ChanceScores(location + slope * distance, spread, spread)

    def _fits(self, profiles: Profiles, queries: Array) -> Array:
        """Return each query's location for the middle length, the slope of that by log length, and its spread."""
        if len(self._known) > _MOST_KEPT:
            self._known = {}
        known, rows = self._known, (profiles.scores[slice(*profiles.offsets[at : at + 2])] for at in queries.tolist())
        digests = [hashlib.sha1(row.tobytes(), usedforsecurity=False).digest() for row in rows]
        if new := {
            digest: query for digest, query in zip(digests, queries.tolist(), strict=True) if digest not in known
        }:
            known.update(zip(new, self._measure(profiles.take(np.array(list(new.values())))), strict=True))
        return np.array([known[digest] for digest in digests]).reshape(-1, 3)

    def _measure(self, profiles: Profiles) -> Array:
        scores = self._decoys.score(profiles, Pairs.all(len(profiles), self._count), self._gaps)
        by_length = np.split(scores.reshape(-1, self._count), np.cumsum(DECOY_COUNTS)[:-1], axis=1)
        (short, middle, long), variances = zip(*map(_robust_moments, by_length), strict=True)
        location, spread = gumbel_from_moments(middle, np.mean(variances, axis=0))
        slope = np.maximum((long - short) / np.log(DECOY_LENGTHS[-1] / DECOY_LENGTHS[0]), spread)
        return np.column_stack([location, slope, spread])
