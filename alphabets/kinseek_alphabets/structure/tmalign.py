"""This follows TM-align (Zhang and Skolnick 2005): it superposes, aligns what lies near, and does both again.

That ends in the optimum nearest to its start, so many starts are tried, and fewer go on from each round. All pairs of a
batch take each step together. Here a candidate is one start of one pair.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kinseek import OptionError
from kinseek.jit import Array
from kinseek.plugin import (
    MAX_LETTERS,
    Alignments,
    HitTable,
    Records,
    SearchContext,
    Track,
    split_by_size,
)
from kinseek_alphabets.structure import coordinates, nearness
from kinseek_alphabets.structure.coordinates import ChainPairs
from kinseek_alphabets.structure.nearness import Scoring
from kinseek_alphabets.structure.superposition import QUICK, Effort, paired_atoms, refine, superpose, tm_scale

MOST_CELLS = 1 << 25
"""A pair whose lengths multiply to more keeps its local alignment, as each cell takes 8 bytes."""
SURE_TMSCORE = 0.75
"""If the local alignment leads to this score, other starts would not do better, and are not tried."""
PIECE, PIECES_PER_CHAIN, SHIFTS = 30, 13, 50
COARSE_STRIDE = 3
ROUNDS = ((12, 0.6), (7, 0.6), (4, 0.0), (3, 0.0), (2, 0.0), (2, 0.0), (1, 0.0))
"""Each round has this many candidates for a pair, and this gap cost."""
WIDENING = 0.8
"""This many Angstrom are added to d0, so that pairs that lie further apart still count."""
LAST_GAP, LAST_LETTER_WEIGHT, LAST_OFFSET = 0.15, 0.035, -0.03
"""The last alignment also scores the letters, by this much for each nat. That settles what distances leave open.

With the offset, residues that are both far apart and unlike stay unpaired.
"""
_TASK_RESIDUES = 1 << 13
_HELIX, _STRAND = (5.45, 5.18, 6.37, 2.1), (6.1, 10.4, 13.0, 1.42)
"""These are the usual distances between C-alpha atoms that are 2, 3 and 4 apart, and how far they may be off."""
_LEAST_SQUARES = Effort(1, 1, 0)


def realigned(hits: HitTable, limits: Array | None, context: SearchContext) -> Alignments:
    """Return TM-align's alignment of each hit's chains, or of what lies within its box in `limits`."""
    if not coordinates.has_coordinates(hits):
        raise OptionError("the aligner tmalign needs coordinates for both the queries and the targets")
    if not len(hits):
        return hits.alignments
    sides, chains = (hits.records("query")[0], hits.records("target")[0]), ChainPairs.of(hits)
    local = replace(hits.alignments, pairs=np.arange(len(hits)))
    by_shape = _scoring_by_secondary_structure(*sides) if limits is None else None
    last, corners = last_scoring(context.tracks, *sides), np.zeros_like(local.boxes)
    if limits is not None:
        chains, corners = _stretches(chains, limits), limits[:, [0, 0, 2, 2]]

    def run(chosen: Array) -> Alignments:
        start = replace(local.take(chosen), boxes=local.boxes[chosen] - corners[chosen])
        found = tm_align(chains.take(chosen), start, by_shape, last)
        return replace(found, pairs=chosen, boxes=found.boxes + corners[chosen])

    fitting = np.flatnonzero(fits := chains.query.lengths * chains.target.lengths <= MOST_CELLS)
    parts = context.workers.map(run, split_by_size(fitting, chains.target.lengths[fitting], _TASK_RESIDUES))
    return Alignments.join([*parts, local.take(np.flatnonzero(~fits))]).by_pair()


def _stretches(chains: ChainPairs, limits: Array) -> ChainPairs:
    """Return what lies within the boxes `limits`, as chains of its own."""
    sides = zip(chains, limits.T.reshape(2, 2, -1), strict=True)
    return ChainPairs(
        *(side._replace(starts=side.starts + start, lengths=stop - start) for side, (start, stop) in sides)
    )


def pairing_reach(lengths: Array) -> Array:
    """Return the distance in Angstrom beyond which TM-align pairs no residues, given the shorter chain's length."""
    return 1.5 * lengths**0.3 + 3.5


def secondary_structure(records: Records) -> Array:
    """Return 1 for each residue in a helix, 2 in a strand and otherwise 0, from the five C-alpha atoms around it."""
    points, lengths = np.pad(coordinates.alpha_carbons(records), ((2, 2), (0, 0))), np.diff(records.offsets)
    positions = np.arange(records.residue_count) - np.repeat(records.offsets[:-1], lengths)
    kinds = np.tile((positions >= 2) & (positions < np.repeat(lengths, lengths) - 2), (2, 1))
    for apart in (2, 3, 4):
        distances = np.linalg.norm(points[apart:] - points[:-apart], axis=1)
        for is_kind, usual in zip(kinds, (_HELIX, _STRAND), strict=True):
            fits = np.abs(distances - usual[apart - 2]) < usual[3]
            for first in range(5 - apart):
                is_kind &= fits[first : first + len(positions)]
    return (kinds[0] + 2 * kinds[1]).astype(np.uint8)


def _scoring_by_secondary_structure(queries: Records, targets: Records) -> Scoring:
    return Scoring(0.0, 1.0, np.eye(MAX_LETTERS, dtype=np.float32), *map(secondary_structure, (queries, targets)))


def last_scoring(tracks: Sequence[Track], queries: Records, targets: Records) -> Scoring:
    tracks = [track for track in tracks if track.name in queries.fields and track.name in targets.fields]
    matrices = [
        track.scores * track.nats_per_score * LAST_LETTER_WEIGHT + LAST_OFFSET / len(tracks) for track in tracks
    ]
    codes = (
        np.array([each.encode(side.fields[each.name]) for each in tracks], np.uint8) for side in (queries, targets)
    )
    return Scoring(1.0, LAST_GAP, np.array(matrices, np.float32), *codes)


class _Candidates(NamedTuple):
    pairs: Array
    scores: Array
    motions: Array

    def take(self, chosen: Array) -> "_Candidates":
        return _Candidates(*(column[chosen] for column in self))

    def best(self, count: int) -> "_Candidates":
        """Keep each pair's best. Of those with nearly one score only the first counts, as they have met."""
        ranked = self.take(np.lexsort((-self.scores, self.pairs)))
        is_new = (np.diff(ranked.pairs, prepend=-1) > 0) | (np.diff(ranked.scores, prepend=0) < -1e-3 * ranked.scores)
        ranked = ranked.take(is_new)
        return ranked.take(np.arange(len(ranked.pairs)) - np.searchsorted(ranked.pairs, ranked.pairs) < count)

    @staticmethod
    def join(*parts: "_Candidates") -> "_Candidates":
        return _Candidates(*map(np.concatenate, zip(*parts, strict=True)))


class _Search(NamedTuple):
    chains: ChainPairs
    scales: Array
    reaches: Array

    def superposed(self, pairs: Array, found: Alignments, effort: Effort) -> _Candidates:
        sums, _, motions = superpose(paired_atoms(found, self.chains.take(pairs)), self.scales[pairs], effort)
        return _Candidates(pairs, sums, motions)

    def improved(self, candidates: _Candidates, scoring: Scoring) -> _Candidates:
        """Align what each candidate's motion brings together, and then superpose that."""
        chains, scales = self.chains.take(candidates.pairs), self.scales[candidates.pairs]
        found = nearness.align(chains, candidates.motions, scales, scoring, self.reaches[candidates.pairs])
        return _Candidates(candidates.pairs, *refine(paired_atoms(found, chains), scales, candidates.motions, 4))

    def from_gapless(self, pairs: Array, boxes: Array, effort: Effort, count: int) -> _Candidates:
        """Superpose the gapless alignments in `boxes`, of shape (pairs, any, 4), and return each pair's best."""
        pairs, boxes = np.repeat(pairs, boxes.shape[1]), boxes.reshape(-1, 4)
        runs, numbers = ((boxes[:, 1] - boxes[:, 0]) << 2).astype(np.uint32), np.arange(len(pairs) + 1)
        motions = self.superposed(pairs, Alignments(pairs, 0 * pairs, boxes, runs, numbers), effort).motions
        scores = nearness.coarse_scores(self.chains.take(pairs), motions, self.scales[pairs] + 1.5, COARSE_STRIDE)
        return _Candidates(pairs, scores, motions).best(count)

    def from_other_starts(self, pairs: Array, by_shape: Scoring) -> _Candidates:
        """Return the starts that do not depend on the local alignment."""
        some, (count, _) = self.chains.take(pairs), ROUNDS[0]
        lengths, unmoved = (some.query.lengths, some.target.lengths), np.zeros((len(pairs), 12))
        return _Candidates.join(
            self.superposed(pairs, nearness.align(some, unmoved, self.scales[pairs], by_shape), QUICK),
            self.from_gapless(pairs, _shifts(*lengths), Effort(1, 2, 0), count // 3),
            self.from_gapless(pairs, _pieces(*lengths), _LEAST_SQUARES, count - count // 3),
        )


def _shifts(heights: Array, widths: Array) -> Array:
    """Return boxes that slide one chain along the other, as long as half of the shorter one overlaps."""
    heights, widths, half = heights[:, None], widths[:, None], (np.minimum(heights, widths)[:, None] + 1) // 2
    shifts = half - heights + (heights + widths - 2 * half) * np.arange(SHIFTS) // (SHIFTS - 1)
    starts, stops = (-shifts).clip(0), np.minimum(heights, widths - shifts)
    return np.stack([starts, stops, starts + shifts, stops + shifts], axis=2)


def _pieces(heights: Array, widths: Array) -> Array:
    """Return boxes that pair each of some short pieces of the query with each of some of the target."""
    size = (np.minimum(heights, widths)[:, None] // 2).clip(1, PIECE)
    steps = np.divmod(np.arange(PIECES_PER_CHAIN**2), PIECES_PER_CHAIN)
    i, j = (
        (lengths[:, None] - size) * step // (PIECES_PER_CHAIN - 1)
        for lengths, step in zip((heights, widths), steps, strict=True)
    )
    return np.stack([i, i + size, j, j + size], axis=2)


def tm_align(chains: ChainPairs, local: Alignments, by_shape: Scoring | None, last: Scoring) -> Alignments:
    """Return each pair's alignment, given its `local` one. Without `by_shape`, that is the only start."""
    shorter, first = np.minimum(chains.query.lengths, chains.target.lengths), Scoring(1.0, ROUNDS[0][1])
    search = _Search(chains, tm_scale(shorter) + WIDENING, pairing_reach(shorter))
    candidates = search.improved(search.superposed(np.arange(len(local)), local, QUICK), first)
    if by_shape is not None:
        others = search.from_other_starts(np.flatnonzero(candidates.scores < SURE_TMSCORE * shorter), by_shape)
        candidates = _Candidates.join(candidates, search.improved(others, first))
    for count, gap in ROUNDS[1:]:
        candidates = search.improved(candidates.best(count), Scoring(1.0, gap))
    return nearness.align(chains, candidates.best(1).motions, search.scales, last, search.reaches)
