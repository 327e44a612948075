"""The prefilters share these rules for how targets rank, and for which queries need unmasked targets."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import MASK_BIT, RANK_SCALE, Pairs, Prefilter, Profiles, SearchContext

MIN_NATS = 4.7
"""A weaker match than this, which is a score of 15 with BLOSUM62, is no candidate."""
SCORE_ERROR_NATS = 5
"""The gapless scan can lose about this much by starting and ending at whole steps, or a chain of seeds by overlaps."""
ENOUGH_PLAIN_RESIDUES = 30
LIKELY_GENE_CODONS = 200
_LONGEST_TARGET = 1 << 20
_LARGEST_BONUS = 1999


def min_score(context: SearchContext) -> int:
    return max(1, round(MIN_NATS / context.nats_per_score))


def length_bonuses(context: SearchContext, targets: Array | None = None) -> Array:
    """Return a bonus to each target's rank, in 1/16 of a point, which is larger for shorter targets.

    It offsets chance scores, which grow with the logarithm of a target's length.
    """
    lengths = context.targets.lengths if targets is None else context.targets.lengths[targets]
    nats = np.log(_LONGEST_TARGET / lengths.clip(16, _LONGEST_TARGET))
    bonuses = np.rint(nats * RANK_SCALE / context.nats_per_score).clip(0, _LARGEST_BONUS).astype(np.uint16)
    bonuses.flags.writeable = False  # A GPU then keeps its copy.
    return bonuses


class ScoreRanked(Prefilter):
    """Such a prefilter ranks a target by its ungapped score and its length alone, so that shards can be merged."""

    def shard_residues(self, context: SearchContext, memory: int) -> int:
        return memory // len(context.tracks)

    def ranks(self, pairs: Pairs, context: SearchContext) -> Array:
        return RANK_SCALE * pairs.scores + length_bonuses(context, pairs.targets)

    def score_error(self, context: SearchContext) -> int:
        return round(SCORE_ERROR_NATS / context.nats_per_score)


def plain_residues(profiles: Profiles) -> Array:
    """Return how many residues of each query are not masked."""
    masked = np.flatnonzero(reduce(np.bitwise_or, profiles.segments.codes) >= MASK_BIT)
    return profiles.lengths - np.diff(np.searchsorted(masked, profiles.offsets))


def needs_unmasked_targets(profiles: Profiles) -> Array:
    """Return which queries are tiny or mostly repeats, so that masking the targets would hide even their copies."""
    plain = plain_residues(profiles)
    if (origins := profiles.segments.origins) and (np.abs(origins.step) > 1).any():
        # Most short ORFs are no genes, and wrong frames are often repetitive.
        return (2 * plain < profiles.lengths) & (profiles.lengths >= LIKELY_GENE_CODONS)
    return (plain < ENOUGH_PLAIN_RESIDUES) | (2 * plain < profiles.lengths)


def for_queries(profiles: Profiles, chosen: Array, select: Callable[[Profiles], Pairs]) -> Pairs:
    """Run `select` on the queries for which `chosen` is true, and return its pairs with indices into the batch."""
    queries = np.flatnonzero(chosen)
    if not len(queries):
        return Pairs.join([])
    pairs = select(profiles if chosen.all() else profiles.take(queries))
    return replace(pairs, queries=queries[pairs.queries])
