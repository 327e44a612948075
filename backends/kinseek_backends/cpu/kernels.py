"""Give each pair to the cheapest kernel that is exact for it, and share the work among the threads."""

from collections.abc import Sequence

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Alignments, GapCosts, Kernels, Pairs, Profiles, Segments, Track, Workers
from kinseek_backends.cpu import gapless, interleaved, striped

_TASK_CELLS = (20_000_000, 800_000_000)
"""A task has at least enough cells to be worth starting, and at most so many that Ctrl-C stays prompt."""
_PAIR_OVERHEAD_ROWS = 64


class CpuKernels(Kernels):
    def __init__(self, targets: Segments, tracks: Sequence[Track], workers: Workers) -> None:
        self.targets, self.tracks, self.workers = targets, tracks, workers

    def top_gapless(self, profiles: Profiles, *, bonuses: Array, keep: int, min_score: int, masked: bool) -> Pairs:
        return gapless.top_targets(profiles, self.targets, self.tracks, self.workers, bonuses, keep, min_score, masked)

    def score(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts) -> Array:
        scores = self._small_scores(profiles, pairs, gaps, np.arange(len(pairs)))
        rest = np.flatnonzero(scores == interleaved.UNKNOWN)

        def run(task: Array) -> None:
            scores[task] = striped.score(profiles, self.targets, pairs.take(task), gaps)

        self.workers.map(run, self._tasks(profiles, pairs, rest))
        return scores

    def align(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts, min_scores: Array) -> Alignments:
        # A pair whose ungapped score is high enough will be traced anyway, so screening it is wasted.
        scores = self._small_scores(profiles, pairs, gaps, np.flatnonzero(pairs.scores < min_scores))
        rest = np.flatnonzero((scores == interleaved.UNKNOWN) | (scores >= min_scores))
        return self.trace(profiles, pairs, gaps, min_scores, rest, self.targets.lengths[pairs.targets])

    def trace(
        self, profiles: Profiles, pairs: Pairs, gaps: GapCosts, min_scores: Array, chosen: Array, target_ends: Array
    ) -> Alignments:
        """Align the chosen pairs, none of whose alignments ends later in its target than `target_ends` says."""

        def run(task: Array) -> Alignments:
            found = striped.align(profiles, self.targets, pairs.take(task), target_ends[task], gaps, min_scores[task])
            return found.of_pairs(task)

        return Alignments.join(self.workers.map(run, self._tasks(profiles, pairs, chosen)))

    def _small_scores(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts, chosen: Array) -> Array:
        """Return the scores of those chosen pairs that suit the 8-bit kernel, and UNKNOWN for all other pairs."""
        scores = np.full(len(pairs), interleaved.UNKNOWN)
        if not len(chosen):
            return scores
        longest_first = chosen[np.argsort((pairs.queries[chosen] << 32) - self.targets.lengths[pairs.targets[chosen]])]

        def run(task: Array) -> None:
            scores[task] = interleaved.score(profiles, self.targets, pairs.take(task), gaps)

        self.workers.map(run, self._tasks(profiles, pairs, longest_first, interleaved.PAIRS_TO_FILL_LANES))
        return scores

    def _tasks(self, profiles: Profiles, pairs: Pairs, chosen: Array, grain: int = 1) -> list[Array]:
        """Split the chosen pairs into runs of similar cost, cutting a query only after `grain` of its pairs."""
        if len(chosen) < 2:
            return [chosen] * len(chosen)
        queries = pairs.queries[chosen]
        cells = (profiles.lengths[queries] + _PAIR_OVERHEAD_ROWS) * self.targets.lengths[pairs.targets[chosen]]
        done, (least, most), share = cells.cumsum(), _TASK_CELLS, self.workers.share
        size = most if share == 1 else max(least, min(int(done[-1]) // (4 * share), most))
        if done[-1] < size:
            return [chosen]
        cuts = np.flatnonzero(np.diff(done // size)) + 1
        first, stop = np.searchsorted(queries, queries[cuts]), np.searchsorted(queries, queries[cuts], "right")
        cuts = np.where(stop - cuts < grain // 2, stop, first + (cuts - first) // grain * grain)
        return [task for task in np.split(chosen, sorted(set(cuts.tolist()))) if len(task)]
