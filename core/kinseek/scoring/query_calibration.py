"""This module measures each query's chance scores against decoys, which works for any alphabet.

A decoy is a chain of pieces from random places in real records. It keeps what makes real strings unlike random ones:
their composition, their runs and motifs, and the agreement between tracks. A long query is measured in windows, so that
what one part of it scores by chance does not count against a hit in another.
"""

import hashlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Alignments, Alphabet, Kernels, Pairs, Profiles, Segments, offsets_of
from kinseek.plugin.ragged import places_in_groups
from kinseek.scoring.scheme import ScoringScheme
from kinseek.scoring.statistics import ChanceScores, gumbel_from_moments, random_shares

USUAL_LENGTH = 160
"""A window has about this many residues, as a domain does."""
DECOY_LENGTHS, DECOY_COUNTS = np.array([64, USUAL_LENGTH, 400]), np.array([128, 192, 64])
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
"""The spread grows with this power of the lengths, over the range in which edges matter."""
LEAST_SPREAD_NATS = 0.7
"""A window that hardly scores against the decoys may still score against targets that are like itself."""
_MOST_KEPT, _USUAL_QUERIES = 1 << 17, 15
_NO_FITS = np.zeros((0, 3))


def make_decoys(alphabet: Alphabet, targets: Segments, fields: Collection[str]) -> Segments:
    """Build the decoys from the alphabet's sample of unrelated records, or else from the targets."""
    sample = alphabet.unrelated_records_like(targets, fields)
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


class _Windows(NamedTuple):
    """The windows of some queries. Query q owns the rows `offsets[q]` to `offsets[q + 1]`, and they are of one size."""

    offsets: Array
    sizes: Array
    fits: Array
    """Each row has the location for a target of `USUAL_LENGTH`, the slope of that by log length, and the spread."""

    @property
    def counts(self) -> Array:
        return np.diff(self.offsets)

    def mean_fits(self, queries: Array, starts: Array, stops: Array) -> Array:
        """Return the mean fit over a stretch of each of these queries."""
        sums = np.zeros((len(queries), 3))
        sizes, firsts = self.sizes[queries], self.offsets[queries]
        lowest, highest = (starts / sizes).astype(np.int64), np.ceil(stops / sizes).astype(np.int64)
        highest = np.minimum(highest, self.counts[queries])
        for step in range((highest - lowest).max(initial=0)):
            rows = np.flatnonzero(lowest + step < highest)
            window, size = lowest[rows] + step, sizes[rows]
            overlap = np.minimum(stops[rows], (window + 1) * size) - np.maximum(starts[rows], window * size)
            sums[rows] += (overlap / (stops - starts)[rows])[:, None] * self.fits[firsts[rows] + window]
        return sums


@dataclass(frozen=True, eq=False)
class LocalChance:
    """A hit is judged by the windows that it lies in, and at its own size. The rest of the pair is search space."""

    windows: _Windows
    queries: Array
    """This has each pair's query, as an index into `windows`."""
    target_lengths: Array

    def min_scores(self, evalue: float, trials: Array | int) -> Array:
        lowest = np.minimum.reduceat(self.windows.fits, self.windows.offsets[:-1]) if len(self.queries) else _NO_FITS
        spans = np.zeros((len(self.queries), 2))
        return self._at_size(np.arange(len(spans)), lowest[self.queries], spans).min_scores(evalue, trials)

    def of_alignments(self, found: Alignments) -> ChanceScores:
        fits = self.windows.mean_fits(self.queries[found.pairs], found.boxes[:, 0], found.boxes[:, 1])
        return self._at_size(found.pairs, fits, found.boxes[:, 1::2] - found.boxes[:, ::2])

    def _at_size(self, pairs: Array, fits: Array, spans: Array) -> ChanceScores:
        """Return the distribution for alignments that span this many residues of the query and of the target."""
        location, slope, spread = fits.T
        queries, lengths = self.queries[pairs], self.target_lengths[pairs].clip(DECOY_LENGTHS[0] // 2)
        covered_windows = (spans[:, 0] / self.windows.sizes[queries]).clip(1)
        covered_length = np.minimum(spans[:, 1].clip(USUAL_LENGTH), lengths)
        distance = np.log(covered_windows * covered_length / USUAL_LENGTH)
        places = self.windows.counts[queries] / covered_windows * lengths / covered_length
        spread = SAFETY * spread
        # A longer alignment is never easier to believe than a short one anywhere in the same space.
        location = location + np.where(distance > 0, np.maximum(slope, spread), slope) * distance
        spread = spread * np.exp(SPREAD_GROWTH * distance.clip(-1, 2))
        return ChanceScores(location + spread * np.log(places), spread, spread)


class QueryCalibration:
    def __init__(
        self,
        decoys: Segments,
        scheme: ScoringScheme,
        load: Callable[[Segments], Kernels],
        make_profiles: Callable[[Segments], Profiles],
    ) -> None:
        self._decoys, self._scheme, self._kernels, self._make_profiles = decoys, scheme, load(decoys), make_profiles
        self._known: dict[bytes, Array] = {}
        """Workflows align one query many times, so each window's fit is kept, under a digest of its profile."""

    def chance_scores(self, profiles: Profiles, pairs: Pairs, target_lengths: Array) -> LocalChance:
        """Return the chance scores of the pairs, from the scores of their queries' windows against the decoys."""
        queries, places = np.unique(pairs.queries, return_inverse=True)
        lengths = profiles.lengths[queries]
        counts = ((lengths + USUAL_LENGTH // 2) // USUAL_LENGTH).clip(1)
        owners = np.repeat(np.arange(len(queries)), counts)
        numbers = places_in_groups(owners)
        starts, stops = (lengths[owners] * each // counts[owners] for each in (numbers, numbers + 1))
        fits, offsets = self._fits(profiles, queries[owners], starts, stops), offsets_of(counts)
        if len(fits) > len(queries):
            # A weak hit in a window that scores little would lose to the chance hits of the others, and yet its low
            # threshold would have every candidate traced. So no window counts as quieter than a usual one.
            highest = np.maximum.reduceat(fits, offsets[:-1])[owners]
            fits = np.maximum(fits, np.minimum(highest, self._usual_fit))
        return LocalChance(_Windows(offsets, lengths / counts, fits), places, target_lengths)

    @cached_property
    def _usual_fit(self) -> Array:
        chosen = np.flatnonzero(self._decoys.lengths == USUAL_LENGTH)[:_USUAL_QUERIES]
        return np.median(self._measure(self._make_profiles(self._decoys.take(chosen))), axis=0)

    def _fits(self, profiles: Profiles, queries: Array, starts: Array, stops: Array) -> Array:
        """Return a row of `_Windows.fits` for each of these stretches."""
        if len(self._known) > _MOST_KEPT:
            self._known = {}
        known, firsts = self._known, profiles.offsets[queries]
        rows = (profiles.scores[start:stop] for start, stop in zip(firsts + starts, firsts + stops, strict=True))
        digests = [hashlib.sha1(row.tobytes(), usedforsecurity=False).digest() for row in rows]
        if new := {digest: window for window, digest in enumerate(digests) if digest not in known}:
            chosen = np.array(list(new.values()))
            fits = self._measure(profiles.parts(queries[chosen], starts[chosen], stops[chosen]))
            known.update(zip(new, fits, strict=True))
        return np.array([known[digest] for digest in digests]).reshape(-1, 3)

    def _measure(self, profiles: Profiles) -> Array:
        count = len(self._decoys)
        scores = self._kernels.score(profiles, Pairs.all(len(profiles), count), self._scheme.gaps)
        by_length = np.split(scores.reshape(-1, count), np.cumsum(DECOY_COUNTS)[:-1], axis=1)
        (short, middle, long), variances = zip(*map(_robust_moments, by_length), strict=True)
        location, spread = gumbel_from_moments(middle, np.mean(variances, axis=0))
        spread = spread.clip(LEAST_SPREAD_NATS / self._scheme.nats_per_score)
        slope = np.maximum((long - short) / np.log(DECOY_LENGTHS[-1] / DECOY_LENGTHS[0]), spread)
        return np.column_stack([location, slope, spread])
