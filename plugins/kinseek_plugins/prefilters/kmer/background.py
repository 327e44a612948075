"""A matrix takes letters for independent, but in some alphabets they come in runs and motifs, as in a helix.

Seeds there score high against much of any database, and tell little. So each query position must exceed the thresholds
by a surcharge: the logarithm of the mean of exp(score) over unrelated sequences, which a Markov chain stands for. By
Chernoff's bound, all positions then let through about the same share of chance matches.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Profiles, SearchContext
from kinseek_plugins.prefilters.kmer.seeds import BEFORE, SECOND, SEEDED, SecondTrack, Seed, window_tracks

KMER, WINDOW = range(2)
"""These are the columns of a position's surcharges: for its k-mer, and for that with its context."""
NO_SEED = 127
"""A seed within a run of one letter gets this surcharge. Disordered regions have such runs far beyond any sample's."""
SHARPNESS = 1.3
"""Scores are taken as this many times their nats, since the thresholds lie far out in their distribution."""
_LARGEST_NATS = 4.5
"""One letter counts for no more than this, which keeps products within a float32."""


class Chain(NamedTuple):
    """This is a Markov chain over the codes of the seeded track, in float32."""

    frequencies: Array
    transitions: Array
    letters: int
    """The codes from this one on never occur."""
    second_frequencies: Array
    """The letters of the second track are independent."""
    odds: Array
    """This has exp(score) for each int8 score, from -128 on."""


class _Rows(NamedTuple):
    scores: Array
    size: int
    """One position has this many scores. Those of the two tracks start at `seeded` and `second`."""
    seeded: int
    second: int


@dataclass(frozen=True, eq=False)
class Background:
    chain: Chain
    nats_per_score: float
    seed: Seed
    seeded: int
    second: SecondTrack | None

    @classmethod
    def of(cls, context: SearchContext, seed: Seed, second: SecondTrack | None) -> "Background | None":
        """Return the background of the alphabet's sample of unrelated records, if it has one."""
        alphabet, track = context.alphabet, context.tracks[context.alphabet.seed_track]
        if not ((sample := alphabet.unrelated_records()) and alphabet.accepts(sample.fields)):
            return None
        codes = alphabet.segments(sample).codes[alphabet.seed_track].astype(np.int64) & CODE_BITS
        counts = np.bincount(codes[:-1] * MAX_LETTERS + codes[1:], minlength=MAX_LETTERS**2).reshape(MAX_LETTERS, -1)
        counts, nats = (counts + track.frequencies).astype(np.float32), SHARPNESS * track.nats_per_score
        chain = Chain(
            counts.sum(axis=0) / counts.sum(),
            counts / counts.sum(axis=1, keepdims=True),
            int(np.flatnonzero(counts.any(axis=0))[-1]) + 1,
            (context.tracks[second.number] if second else track).frequencies.astype(np.float32),
            np.exp((np.arange(-128, 128) * nats).clip(-_LARGEST_NATS, _LARGEST_NATS)).astype(np.float32),
        )
        return cls(chain, nats, seed, alphabet.seed_track, second)

    def mean_odds(self, profiles: Profiles) -> Array:
        """Return the mean of exp(score) for the k-mer and the window of the seed that starts at each position."""
        scores, span = profiles.scores, self.seed.span
        second = self.second.number if self.second else self.seeded
        rows = _Rows(scores, scores[0].size, self.seeded * MAX_LETTERS, second * MAX_LETTERS)
        patterns = SEEDED * np.isin(np.arange(span), self.seed.places), window_tracks(self.seed, bool(self.second))
        means, longest = np.ones((len(scores), 2), np.float32), int(profiles.lengths.max())
        work = tuple(np.zeros(size, np.float32) for size in (longest * MAX_LETTERS, longest, MAX_LETTERS))
        _mean_odds(
            self.chain, rows, profiles.offsets, patterns, work, means, simd.Shape(-(-self.chain.letters // 8), 32)
        )
        return means

    def surcharges(self, profiles: Profiles) -> Array:
        """Return the two surcharges of the seed that starts at each position, in points of score."""
        borders = np.exp((np.arange(-127.5, 127) * self.nats_per_score).clip(-80, 80)).astype(np.float32)
        surcharges = (np.searchsorted(borders, self.mean_odds(profiles), "right") - 128).astype(np.int8)
        changes = np.cumsum(np.diff(profiles.segments.codes[self.seeded] & CODE_BITS, prepend=0) != 0)
        surcharges[np.flatnonzero(changes[self.seed.span - 1 :] == changes[: 1 - self.seed.span]), KMER] = NO_SEED
        return surcharges

    def count_seeds(self, profiles: Profiles, surcharges: Array, least_kmer: int, least_window: int) -> Array:
        """Return how many of each query's seeds would find a copy of it, with these thresholds."""
        tracks, count = window_tracks(self.seed, bool(self.second)), len(surcharges)
        # The queries are set apart by zeros.
        places = np.arange(count) + np.repeat(len(tracks) * np.arange(len(profiles)), profiles.lengths)
        own = np.zeros((SECOND + 1, places[-1] + len(tracks)), np.int16)
        for role, track in ((SEEDED, self.seeded), (SECOND, self.second.number if self.second else self.seeded)):
            own[role, BEFORE + places] = profiles.scores[
                np.arange(count), track, profiles.segments.codes[track] & CODE_BITS
            ]
        kmers = np.sum([own[SEEDED, BEFORE + at :][: places[-1] + 1] for at in self.seed.places], axis=0)[places]
        windows = np.sum([own[role, at:][: places[-1] + 1] for at, role in enumerate(tracks)], axis=0)[places]
        finds = (kmers - surcharges[:, KMER] >= least_kmer) & (windows - surcharges[:, WINDOW] >= least_window)
        finds &= np.arange(count) + self.seed.span <= np.repeat(profiles.offsets[1:], profiles.lengths)
        return np.add.reduceat(finds, profiles.offsets[:-1], dtype=np.int64)


def _forward(chain: Chain, tracks: Array, odds: Array, second_means: Array, state: Array, like: simd.Vector) -> float:
    """Return the mean product of the odds of some positions, each in the track that `tracks` names, or in none."""
    chances, factor = simd.load(chain.frequencies, 0, like), np.float32(1)
    for at in range(len(tracks)):
        if at:
            simd.store(state, 0, chances)
            chances = others = simd.splat(like, 0)
            for letter in range(0, chain.letters, 2):
                rows = chain.transitions[letter * MAX_LETTERS :]
                chances = chances + simd.load(rows, 0, like) * simd.splat(like, state[letter])
                others = others + simd.load(rows, MAX_LETTERS, like) * simd.splat(like, state[letter + 1])
            chances = chances + others
        if tracks[at] == SEEDED:
            chances = chances * simd.load(odds, at * MAX_LETTERS, like)
        elif tracks[at] == SECOND:
            factor *= second_means[at]
    return float(factor * simd.reduce_sum(chances))


@kernel
def _mean_odds(
    chain: Chain,
    rows: _Rows,
    offsets: Array,
    patterns: tuple[Array, Array],
    work: tuple[Array, ...],
    means: Array,
    shape: simd.Shape,
) -> None:
    (in_kmer, in_window), (odds, second_means, state) = patterns, work
    like = simd.load(chain.frequencies, 0, shape)
    for query in range(len(offsets) - 1):
        length, own_means = offsets[query + 1] - offsets[query], means[2 * offsets[query] :]
        for at in range(length):
            scores, mean = rows.scores[(offsets[query] + at) * rows.size :], np.float32(0)
            for code in range(MAX_LETTERS):
                odds[at * MAX_LETTERS + code] = chain.odds[scores[rows.seeded + code] + 128]
                mean += chain.second_frequencies[code] * chain.odds[scores[rows.second + code] + 128]
            second_means[at] = mean
        for at in range(length - len(in_kmer) + 1):
            own_means[2 * at + KMER] = _forward(chain, in_kmer, odds[at * MAX_LETTERS :], second_means, state, like)
            first = max(at - BEFORE, 0)
            tracks = in_window[first - at + BEFORE : length - at + BEFORE]
            own_means[2 * at + WINDOW] = _forward(
                chain, tracks, odds[first * MAX_LETTERS :], second_means[first:], state, like
            )
