"""This aligner trusts the prefilter's seeds to show where a pair's alignment runs."""

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Alignments, Pairs, Profiles, SearchContext, Seeds, split_by_size
from kinseek_plugins.aligners.gotoh import GotohAligner
from kinseek_plugins.aligners.narrow_band import WIDTH, align_in_band

MARGIN = 24
"""The band must reach at least this many diagonals beyond the seeds, on each side."""
NO_BAND = -(1 << 60)
_TASK_ROWS = (1 << 19, 1 << 23)
"""A task has between these numbers of query positions: the fewer, the more threads can help."""


class AnchoredAligner(GotohAligner):
    """Gotoh in a band around the prefilter's seeds, and in full where they or the path leave the band."""

    name = "anchored"
    takes_wide_tracks = False
    priority = 3
    shortest_rest = 30

    def _best_alignments(
        self, profiles: Profiles, pairs: Pairs, min_scores: Array, context: SearchContext
    ) -> Alignments:
        if not pairs.seeds or not len(pairs.seeds.positions) or len(context.tracks) > 1:
            return super()._best_alignments(profiles, pairs, min_scores, context)
        firsts = band_starts(pairs.seeds)
        pairs, is_unsure = Pairs(pairs.queries, pairs.targets, pairs.scores), firsts == NO_BAND

        def run(rows: Array) -> Alignments:
            found, unsure = align_in_band(
                profiles, context.targets, pairs.take(rows), firsts[rows], context.gaps, min_scores[rows]
            )
            is_unsure[rows[unsure]] = True
            return found.of_pairs(rows)

        chosen = (~is_unsure).nonzero()[0]
        task_rows = max(_TASK_ROWS[0], _TASK_ROWS[1] // context.workers.share)
        parts = context.workers.map(run, split_by_size(chosen, profiles.lengths[pairs.queries[chosen]], task_rows))
        if len(rest := is_unsure.nonzero()[0]):
            exact = super()._best_alignments(profiles, pairs.take(rest), min_scores[rest], context)
            parts.append(exact.of_pairs(rest))
        return Alignments.join(parts).by_pair()


def band_starts(seeds: Seeds) -> Array:
    """Return the first diagonal of the band around each pair's seeds, or `NO_BAND` if none can hold them."""
    firsts = np.empty(len(seeds.offsets) - 1, np.int64)
    _centre_bands(np.ascontiguousarray(seeds.offsets), np.ascontiguousarray(seeds.positions), firsts)
    return firsts


@kernel
def _centre_bands(offsets: Array, positions: Array, firsts: Array) -> None:
    for pair in range(len(firsts)):
        low, high = -NO_BAND, NO_BAND
        for seed in range(offsets[pair], offsets[pair + 1]):
            diagonal = positions[2 * seed + 1] - positions[2 * seed]
            low, high = min(low, diagonal), max(high, diagonal)
        fits = 0 <= high - low < WIDTH - 2 * MARGIN
        firsts[pair] = (low + high + 1 - WIDTH) // 2 if fits else NO_BAND
