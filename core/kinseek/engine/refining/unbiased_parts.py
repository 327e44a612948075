"""A hit of an HMM counts for at least what it holds beside a biased stretch, such as a coiled coil.

Two coiled coils score more than a shared domain. So the best alignment runs on through them, or leaves the domain for
them, and the corrections for bias then cost it more than it has. Such pairs are aligned a second time, with the biased
stretches discounted.
"""

from dataclasses import dataclass, replace

import numpy as np

from kinseek.engine.refining import rescoring
from kinseek.jit import Array
from kinseek.plugin import Alignments, Pairs, SearchContext, offsets_of
from kinseek.scoring import biased_stretches
from kinseek.scoring.hmm_profiles import HmmProfiles


@dataclass(frozen=True, eq=False)
class UnbiasedParts:
    """The second alignments of one batch of pairs."""

    profiles: HmmProfiles
    pairs: Pairs
    min_scores: Array
    """A second alignment is scored only if it reaches its pair's value."""
    context: SearchContext
    one_per_pair: bool
    may_move: bool
    """If this is true, a pair's only hit may give way to a better one that lies elsewhere."""

    def credited(self, found: Alignments, nats: Array) -> tuple[Alignments, Array]:
        """Return the hits and their evidence, each with that of its second alignment if that has more.

        A hit that holds its second alignment stays as it is, since relatives share their coiled coils too.
        """
        rows, second, second_nats = self._second_alignments(found)
        is_better = second_nats > nats[rows]
        if not is_better.any():
            return found, nats
        nats = nats.copy()
        nats[rows[is_better]] = second_nats[is_better]
        moved = np.flatnonzero(is_better & ~_holds_middle(found.boxes[rows], second.boxes))
        chosen = np.arange(len(found))
        chosen[rows[moved]] = len(found) + moved
        return Alignments.join([found, second]).take(chosen), nats

    def _second_alignments(self, found: Alignments) -> tuple[Array, Alignments, Array]:
        """Return the rows of the hits that have a second alignment, those alignments, and their evidence."""
        context = self.context
        queries = self.pairs.queries[found.pairs]
        is_biased = biased_stretches.biased_positions(self.profiles)
        biased_before = offsets_of(is_biased)[self.profiles.offsets[queries, None] + found.boxes[:, :2]]
        rows = np.flatnonzero(biased_before[:, 1] > biased_before[:, 0])
        if not len(rows):
            return rows, found.take(rows), np.zeros(0)
        profiles = biased_stretches.discounted(self.profiles, is_biased, context.tracks[0])
        own_pairs = found.pairs[rows]
        pairs = self.pairs.take(own_pairs)
        limits = found.boxes[rows]
        if self.may_move:
            is_only_hit = np.bincount(found.pairs)[own_pairs] == 1
            limits[is_only_hit, ::2] = 0
            limits[is_only_hit, 1] = profiles.lengths[pairs.queries[is_only_hit]]
            limits[is_only_hit, 3] = context.targets.lengths[pairs.targets[is_only_hit]]
        second = context.align_within(profiles, pairs, limits, self.min_scores[own_pairs])
        rows = rows[second.pairs]
        if not len(rows):
            return rows, second, np.zeros(0)
        second = replace(second, pairs=found.pairs[rows])
        further = rescoring.further_alignments(found)[rows]
        nats = rescoring.forward_evidence(profiles, self.pairs, second, further, context, self.one_per_pair)
        return rows, second, nats


def _holds_middle(outer: Array, inner: Array) -> Array:
    """Return whether each outer box holds the middle of its inner one."""
    middles = (inner[:, ::2] + inner[:, 1::2]) // 2
    return ((outer[:, ::2] <= middles) & (middles < outer[:, 1::2])).all(axis=1)
