"""The reference backend defines the kernels, and is written to be read. Every other backend is tested against it."""

from collections.abc import Sequence

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import (
    CODE_BITS,
    MASK_BIT,
    RANK_SCALE,
    Alignments,
    Backend,
    GapCosts,
    Kernels,
    Pairs,
    Profiles,
    Segments,
    Track,
    Workers,
    offsets_of,
)
from kinseek_backends.reference import loops


class ReferenceBackend(Backend):
    """Plain loops: slow, and the standard for the other backends."""

    name = "reference"

    def load(self, targets: Segments, tracks: Sequence[Track], workers: Workers) -> Kernels:
        return ReferenceKernels(targets, tracks, workers)


class ReferenceKernels(Kernels):
    def __init__(self, targets: Segments, tracks: Sequence[Track], workers: Workers) -> None:
        self.targets, self.tracks, self.workers = targets, tracks, workers

    def _letters(self, target: int, masked: bool = False) -> Array:
        """Return the target's codes, of shape (positions, tracks)."""
        start, stop = self.targets.offsets[target : target + 2]
        codes = np.stack([track[start:stop] for track in self.targets.codes], axis=1)
        hidden = masked & (codes & MASK_BIT != 0)
        return np.where(hidden, [track.wildcard_code for track in self.tracks], codes & CODE_BITS)

    @staticmethod
    def _profile(profiles: Profiles, query: int) -> Array:
        return profiles.scores[profiles.offsets[query] : profiles.offsets[query + 1]]

    def top_gapless(self, profiles: Profiles, *, bonuses: Array, keep: int, min_score: int, masked: bool) -> Pairs:
        limit = 63 // len(self.tracks)
        clipped = [self._profile(profiles, query).clip(-limit, limit) for query in range(len(profiles))]

        def score_target(target: int) -> list[int]:
            letters = self._letters(target, masked)
            return [loops.gapless_score(profile, letters, len(self.tracks)) for profile in clipped]

        table = np.array(self.workers.map(score_target, range(len(self.targets))), np.int64)
        found = []
        for query, scores in enumerate(table.T):
            order = np.argsort(-(RANK_SCALE * scores + bonuses), kind="stable")
            best = order[scores[order] >= min_score][:keep]
            found.append(Pairs(np.full(len(best), query), best, scores[best]))
        return Pairs.join(found)

    def _fill(self, profile: Array, letters: Array, gaps: GapCosts) -> Array:
        """Return the whole matrix of best scores, by target position and query position, with a border of zeros."""
        cells = np.zeros((len(letters) + 1, len(profile) + 1), np.int32)
        loops.fill_gotoh(profile, letters, len(self.tracks), gaps, cells, np.zeros(len(profile) + 1, np.int64))
        return cells

    def score(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts) -> Array:
        def score_pair(pair: int) -> int:
            profile, letters = self._profile(profiles, pairs.queries[pair]), self._letters(pairs.targets[pair])
            return self._fill(profile, letters, gaps).max()

        return np.array(self.workers.map(score_pair, range(len(pairs))), np.int64)

    def align(self, profiles: Profiles, pairs: Pairs, gaps: GapCosts, min_scores: Array) -> Alignments:
        def align_pair(pair: int) -> Alignments | None:
            profile, letters = self._profile(profiles, pairs.queries[pair]), self._letters(pairs.targets[pair])
            cells = self._fill(profile, letters, gaps)
            if cells.max() < min_scores[pair]:
                return None
            box, runs = loops.trace_gotoh(profile, letters, gaps, cells)
            score = np.array([cells.max()], np.int64)
            return Alignments(
                np.array([pair]), score, np.array([box]), np.array(runs, np.uint32), offsets_of([len(runs)])
            )

        return Alignments.join([found for found in self.workers.map(align_pair, range(len(pairs))) if found])
