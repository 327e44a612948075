"""A matrix takes letters for independent, but in some alphabets they come in runs and motifs, as in a helix.

Seeds there score high against much of any database, and tell little. So each query position must exceed the thresholds
by a surcharge: the logarithm of the mean of exp(score) over unrelated sequences, which a Markov chain stands for. The
surcharge is near 0 for independent letters. With it, a score of x nats is reached by about e^-x of all targets' seeds.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel, simd
from kinseek.plugin import CODE_BITS, MAX_LETTERS, Profiles, SearchContext
from kinseek_plugins.prefilters.kmer.seeds import AFTER, BEFORE, Seed

KMER, WINDOW = range(2)
"""These are the columns of a position's surcharges: for its k-mer, and for that with its context."""
NO_SEED = 127
"""A seed within a run of one letter gets this surcharge. Disordered regions have such runs far beyond any sample's."""
_LARGEST_NATS = 4.0
"""One letter counts for no more than this, which keeps products within a float32."""


class Background(NamedTuple):
    """This is a Markov chain over the codes of the seeded track, in float32."""

    frequencies: Array
    transitions: Array
    odds: Array
    """This has exp(score) for each int8 score, from -128 on."""
    borders: Array
    """A mean of odds from one of these on rounds to the next surcharge, counted from -128."""

    @staticmethod
    def of(context: SearchContext) -> "Background | None":
        """Return the chain for the alphabet's sample of unrelated records, if it has one."""
        alphabet, track = context.alphabet, context.tracks[context.alphabet.seed_track]
        if not ((sample := alphabet.unrelated_records()) and alphabet.accepts(sample.fields)):
            return None
        codes = alphabet.segments(sample).codes[alphabet.seed_track].astype(np.int64) & CODE_BITS
        counts = np.bincount(codes[:-1] * MAX_LETTERS + codes[1:], minlength=MAX_LETTERS**2).reshape(MAX_LETTERS, -1)
        counts, nats = counts + track.frequencies, np.arange(-128, 128) * track.nats_per_score
        tables = (
            counts.sum(axis=0) / counts.sum(),
            counts / counts.sum(axis=1, keepdims=True),
            np.exp(nats.clip(-_LARGEST_NATS, _LARGEST_NATS)),
            np.exp((nats[:-1] + track.nats_per_score / 2).clip(-80, 80)),
        )
        return Background(*(table.astype(np.float32) for table in tables))

    def surcharges(self, profiles: Profiles, seeded: int, seed: Seed) -> Array:
        """Return the two surcharges of the seed that starts at each position, in points of score."""
        scores, codes = profiles.scores[:, seeded], profiles.segments.codes[seeded] & CODE_BITS
        means, in_kmer = np.ones((len(scores), 2), np.float32), np.isin(np.arange(seed.span), seed.places)
        odds, state = self.odds[scores.view(np.uint8) ^ 128], np.empty(MAX_LETTERS, np.float32)
        letters = int(np.flatnonzero(self.frequencies)[-1]) + 1
        shape = simd.Shape(-(-letters // 8), 32)
        _mean_odds(self, letters, odds, profiles.offsets, in_kmer, state, means, shape)
        surcharges = (np.searchsorted(self.borders, means, "right") - 128).astype(np.int8)
        changes = np.cumsum(np.diff(codes, prepend=0) != 0)
        surcharges[np.flatnonzero(changes[seed.span :] == changes[: -seed.span]), KMER] = NO_SEED
        return surcharges


def _mean_over(
    chain: Background, letters: int, odds: Array, count: int, weighed: Array, state: Array, like: simd.Vector
) -> float:
    """Run the forward algorithm over `count` rows of odds. Where `weighed` is given and false, a row does not count."""
    following = simd.load(chain.frequencies, 0, like)
    for row in range(count):
        if not len(weighed) or weighed[row]:
            following = following * simd.load(odds, row * MAX_LETTERS, like)
        if row < count - 1:
            simd.store(state, 0, following)
            following = other = simd.splat(like, 0)
            for letter in range(0, letters, 2):
                rows = chain.transitions[letter * MAX_LETTERS :]
                following = following + simd.load(rows, 0, like) * simd.splat(like, state[letter])
                other = other + simd.load(rows, MAX_LETTERS, like) * simd.splat(like, state[letter + 1])
            following = following + other
    return simd.reduce_sum(following)


@kernel
def _mean_odds(
    chain: Background,
    letters: int,
    odds: Array,
    offsets: Array,
    in_kmer: Array,
    state: Array,
    means: Array,
    shape: simd.Shape,
) -> None:
    like, span = simd.load(chain.frequencies, 0, shape), len(in_kmer)
    for query in range(len(offsets) - 1):
        for at in range(offsets[query], offsets[query + 1] - span + 1):
            start, stop = max(at - BEFORE, offsets[query]), min(at + span + AFTER, offsets[query + 1])
            means[2 * at + KMER] = _mean_over(chain, letters, odds[at * MAX_LETTERS :], span, in_kmer, state, like)
            window = odds[start * MAX_LETTERS :]
            means[2 * at + WINDOW] = _mean_over(chain, letters, window, stop - start, in_kmer[:0], state, like)


def count_seeds(profiles: Profiles, seeded: int, seed: Seed, surcharges: Array, least: tuple[int, int]) -> Array:
    """Return how many of each query's seeds would find a copy of it, with these thresholds for k-mer and window."""
    codes, positions = profiles.segments.codes[seeded] & CODE_BITS, np.arange(len(surcharges))
    own = np.pad(profiles.scores[positions, seeded, codes].astype(np.int64), (0, seed.span))
    starts, stops = (np.repeat(ends, profiles.lengths) for ends in (profiles.offsets[:-1], profiles.offsets[1:]))
    sums = np.append(0, np.cumsum(own))
    windows = sums[np.minimum(positions + seed.span + AFTER, stops)] - sums[np.maximum(positions - BEFORE, starts)]
    kmers = sum(own[place : place + len(positions)] for place in seed.places)
    finds = (kmers - surcharges[:, KMER] >= least[0]) & (windows - surcharges[:, WINDOW] >= least[1])
    return np.add.reduceat(finds & (positions + seed.span <= stops), profiles.offsets[:-1], dtype=np.int64)
