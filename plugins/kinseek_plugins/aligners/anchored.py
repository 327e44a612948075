"""This aligner trusts the prefilter's seeds to show where a pair's alignment runs."""

from dataclasses import replace

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Alignments, Pairs, Profiles, SearchContext, split_by_size
from kinseek_plugins.aligners.gotoh import GotohAligner
from kinseek_plugins.aligners.narrow_band import WIDTH, align_in_band

MARGIN = 24
"""The band must reach at least this many diagonals beyond the seeds, on each side."""
_TASK_ROWS = 1 << 20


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
        seeded = np.flatnonzero(np.diff(pairs.seeds.offsets))
        diagonals, starts = pairs.seeds.positions[:, 1] - pairs.seeds.positions[:, 0], pairs.seeds.offsets[seeded]
        low, high = np.minimum.reduceat(diagonals, starts), np.maximum.reduceat(diagonals, starts)
        fits, pairs = high - low < WIDTH - 2 * MARGIN, replace(pairs, seeds=None)
        chosen, firsts = seeded[fits], ((low + high + 1 - WIDTH) // 2)[fits]
        is_settled = np.zeros(len(pairs), bool)

        def run(task: Array) -> Alignments:
            rows = chosen[task]
            found, unsure = align_in_band(
                profiles, context.targets, pairs.take(rows), firsts[task], context.gaps, min_scores[rows]
            )
            is_settled[np.delete(rows, unsure)] = True
            return replace(found, pairs=rows[found.pairs])

        tasks = split_by_size(np.arange(len(chosen)), profiles.lengths[pairs.queries[chosen]], _TASK_ROWS)
        parts = context.workers.map(run, tasks)
        if len(rest := np.flatnonzero(~is_settled)):
            exact = super()._best_alignments(profiles, pairs.take(rest), min_scores[rest], context)
            parts.append(replace(exact, pairs=rest[exact.pairs]))
        return Alignments.join(parts).by_pair()
