"""Rank every target by its best ungapped match."""

from dataclasses import replace

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import MASK_BIT, RANK_SCALE, Pairs, Prefilter, Profiles, SearchContext

MIN_NATS = 4.7
"""The weakest match that goes on: 15 with BLOSUM62."""
ENOUGH_PLAIN_RESIDUES = 30
_LONGEST_TARGET = 1 << 20
_LARGEST_BONUS = 1999


class GaplessPrefilter(Prefilter):
    """Scan all targets without gaps: the most sensitive, at a cost of query times database."""

    name = "gapless"
    priority = 20

    def prepare(self, context: SearchContext) -> None:
        self._bonuses = length_bonuses(context)

    def select(self, profiles: Profiles, context: SearchContext) -> Pairs:
        unmasked = needs_unmasked_targets(profiles) | (not context.mask)
        found = []
        for masked, queries in ((True, np.flatnonzero(~unmasked)), (False, np.flatnonzero(unmasked))):
            if len(queries):
                pairs = context.kernels.top_gapless(
                    profiles.take(queries),
                    bonuses=self._bonuses,
                    keep=context.max_seqs,
                    min_score=min_score(context),
                    masked=masked,
                )
                found.append(replace(pairs, queries=queries[pairs.queries]))
        return Pairs.join(found)


def min_score(context: SearchContext) -> int:
    return max(1, round(MIN_NATS / context.nats_per_score))


def length_bonuses(context: SearchContext) -> Array:
    """Chance scores grow with the logarithm of a target's length, so short targets get that much of a start."""
    nats = np.log(_LONGEST_TARGET / context.targets.lengths.clip(16, _LONGEST_TARGET))
    return np.rint(nats * RANK_SCALE / context.nats_per_score).clip(0, _LARGEST_BONUS).astype(np.uint16)


def needs_unmasked_targets(profiles: Profiles) -> Array:
    """Queries that are tiny or mostly repeats: masking the targets would hide even their exact copies."""
    masked = np.bitwise_or.reduce(profiles.segments.codes) & MASK_BIT != 0
    plain = profiles.lengths - np.add.reduceat(masked, profiles.offsets[:-1], dtype=np.int64)
    return (plain < ENOUGH_PLAIN_RESIDUES) | (2 * plain < profiles.lengths)
