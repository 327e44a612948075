"""A hit of an HMM counts for at least what its pair shares beside a biased stretch, such as a coiled coil.

Two coiled coils score more than a shared domain. So the best alignment runs on through them, or leaves the domain for
them, and the corrections for bias then cost it more than it has. Such pairs are aligned again, with the biased
stretches discounted.
"""

from dataclasses import dataclass, replace

import numpy as np

from kinseek.base.lazy import cached_property
from kinseek.engine.refining import rescoring
from kinseek.jit import Array
from kinseek.plugin import Alignments, Pairs, SearchContext, offsets_of
from kinseek.scoring import biased_stretches
from kinseek.scoring.hmm_profiles import HmmProfiles

LOST_NATS = 5
"""A hit with this much less evidence than its raw score promised may have won over a better one by its bias."""
RETRY_NATS = 3
"""An alignment that is sought in its place pays this much, as such a pair has many biased alignments to choose from."""


@dataclass(frozen=True, eq=False)
class UnbiasedParts:
    """The second alignments of one batch of pairs."""

    profiles: HmmProfiles
    pairs: Pairs
    min_scores: Array
    """A second alignment is scored only if it reaches its pair's value."""
    context: SearchContext
    counts_copies: bool
    may_move: bool
    """If this is true, a pair's only hit may give way to a better one that lies elsewhere."""

    @cached_property
    def _is_biased(self) -> Array:
        return biased_stretches.biased_positions(self.profiles)

    @cached_property
    def _discounted(self) -> HmmProfiles:
        return biased_stretches.discounted(self.profiles, self._is_biased, self.context.tracks[0])

    def credited(self, found: Alignments, nats: Array, promised_nats: Array) -> tuple[Alignments, Array]:
        """Return the hits and their evidence, each with that of a second alignment if that has more."""
        queries, boxes = self.pairs.queries[found.pairs], found.boxes
        whole = np.zeros_like(boxes)
        whole[:, 1] = self.profiles.lengths[queries]
        whole[:, 3] = self.context.targets.lengths[self.pairs.targets[found.pairs]]
        can_move = self.may_move & (np.bincount(found.pairs)[found.pairs] == 1)
        biased_before = offsets_of(self._is_biased)[self.profiles.offsets[queries, None] + boxes[:, :2]]
        has_bias = biased_before[:, 1] > biased_before[:, 0]
        found, nats = self._better(found, nats, has_bias, np.where(can_move[:, None], whole, boxes))
        # A bias that was not found, or that wins again, is avoided by keeping to the rest of the query.
        has_lost = can_move & (nats < promised_nats - LOST_NATS)
        before, after = whole.copy(), whole.copy()
        before[:, 1], after[:, 0] = boxes[:, 0], boxes[:, 1]
        for limits in (before, after):
            found, nats = self._better(found, nats, has_lost & (limits[:, 1] > limits[:, 0]), limits, RETRY_NATS)
        return found, nats

    def _better(
        self, found: Alignments, nats: Array, chosen: Array, limits: Array, cost: float = 0
    ) -> tuple[Alignments, Array]:
        """Align the chosen hits again within their limits, and return as `credited` does.

        A hit that holds its second alignment stays as it is, since relatives share their coiled coils too.
        """
        if not len(rows := np.flatnonzero(chosen)):
            return found, nats
        context, own = self.context, found.pairs[rows]
        second = context.align_within(self._discounted, self.pairs.take(own), limits[rows], self.min_scores[own])
        if not len(rows := rows[second.pairs]):
            return found, nats
        second = replace(second, pairs=found.pairs[rows])
        further = rescoring.further_alignments(found)[rows]
        evidence = rescoring.forward_evidence(
            self._discounted, self.pairs, second, further, context, self.counts_copies
        )
        evidence -= cost
        moved = np.flatnonzero((evidence > nats[rows]) & ~_holds_middle(found.boxes[rows], second.boxes))
        reported = np.arange(len(found))
        reported[rows[moved]] = len(found) + moved
        nats = nats.copy()
        nats[rows] = np.maximum(nats[rows], evidence)
        return Alignments.join([found, second]).take(reported), nats


def _holds_middle(outer: Array, inner: Array) -> Array:
    """Return whether each outer box holds the middle of its inner one."""
    middles = (inner[:, ::2] + inner[:, 1::2]) // 2
    return ((outer[:, ::2] <= middles) & (middles < outer[:, 1::2])).all(axis=1)
