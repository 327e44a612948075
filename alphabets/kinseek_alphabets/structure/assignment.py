"""Assign the chains of two complexes to each other, and superpose the whole.

The superposition of one pair of chains is a start. Under it, other pairs are matched one to one, those that lie best
first. The matched chains are superposed together, and matched again. In the end they are realigned under that
superposition. All pairs of complexes take each step together.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kinseek.jit import Array, kernel
from kinseek.plugin import Assignments, ComplexPairs, HitTable, Track, concatenate_ranges, offsets_of, split_by_size
from kinseek_alphabets.structure import interfaces
from kinseek_alphabets.structure.coordinates import ChainPairs
from kinseek_alphabets.structure.placement import Matches, Placement, chain_pairs
from kinseek_alphabets.structure.superposition import QUICK, Paired, paired_atoms, refine, superpose, tm_scale
from kinseek_alphabets.structure.tmalign import last_scoring

START_SHARE = 0.7
"""A start needs this share of the best score that either of its chains has."""
LEAST_SHARE = 0.1
"""Chains are matched if they keep this share of their own score, which means that they are at most 3 d0 apart."""
SAME_FOLD = 0.5
"""Two chains that reach this TM-score, and have no rival, are matched wherever they lie."""
RIVAL_SHARE = 0.6
"""A rival is another pair with either chain, which has the same fold too, and this share of their raw score."""
REPORTED_SHARE = 0.8
"""An assignment is reported if it has this share of the best one's score."""
STARTS_BY_ROUND = (2, 6, 24, 96, 384, 512)
"""A pair of chains that an assignment superposes is no start in later rounds, which spares most of a capsid's."""
MATCHINGS, LAST_STEPS = 3, 30
_RESIDUES_AT_ONCE = 1 << 21


class ChainHits(NamedTuple):
    """This describes each alignment of two chains under its own best superposition."""

    queries: Array
    targets: Array
    """These number the chains of each side from 0."""
    scores: Array
    rotations: Array
    centres: Array
    """This has the centre of the query's aligned atoms, and that of the target's."""
    spreads: Array
    """This is the mean square distance of the query's aligned atoms from their centre."""
    least_shares: Array


class _Candidates(NamedTuple):
    pairs: Array
    """This is the pair of complexes of each candidate assignment."""
    hits: Array
    offsets: Array
    scores: Array
    motions: Array

    def take(self, chosen: Array) -> "_Candidates":
        counts = np.diff(self.offsets)[chosen]
        hits = self.hits[concatenate_ranges(self.offsets[chosen], counts)]
        return _Candidates(self.pairs[chosen], hits, offsets_of(counts), self.scores[chosen], self.motions[chosen])

    @property
    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.pairs)), np.diff(self.offsets))

    @staticmethod
    def join(parts: "list[_Candidates]") -> "_Candidates":
        joined = _Candidates(*map(np.concatenate, zip(*parts, strict=True)))
        return joined._replace(offsets=offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])))


def match_chains(hits: ChainHits, ranges: Array, motions: Array, scales: Array) -> tuple[Array, Array]:
    """Match chains one to one under each motion, among the hits in its row of `ranges`. Return hits and offsets.

    A hit's score under a motion is estimated from the mean square distance between that and its own superposition.
    """
    sizes, chain_counts = np.diff(ranges)[:, 0], [side.max(initial=0) + 1 for side in hits[:2]]
    chosen, offsets = np.empty(np.minimum(sizes, min(chain_counts)).sum(), np.int64), offsets_of(np.zeros(len(ranges)))
    _match(
        hits,
        ranges,
        motions,
        scales,
        np.empty(sizes.max(initial=0), np.int64),
        np.empty(len(hits.scores)),
        chosen,
        offsets,
    )
    chosen = chosen[: offsets[-1]]
    return chosen[np.lexsort((chosen, np.repeat(np.arange(len(ranges)), np.diff(offsets))))], offsets


def _kept_share(hits: ChainHits, hit: int, motion: Array, scale: float) -> float:
    centres, square, trace = hits.centres[6 * hit :], 0.0, 0.0
    for axis in range(3):
        gap = motion[9 + axis] - centres[axis]
        for other in range(3):
            gap += motion[3 * axis + other] * centres[3 + other]
            trace += motion[3 * axis + other] * hits.rotations[9 * hit + 3 * axis + other]
        square += gap * gap
    return 1 / (1 + (square + hits.spreads[hit] * (2 - 2 * trace / 3)) / (scale * scale))


@kernel
def _match(
    hits: ChainHits,
    ranges: Array,
    motions: Array,
    scales: Array,
    free: Array,
    scores: Array,
    chosen: Array,
    offsets: Array,
) -> None:
    filled = 0
    for candidate in range(len(scales)):
        count = 0
        for hit in range(ranges[2 * candidate], ranges[2 * candidate + 1]):
            share = _kept_share(hits, hit, motions[12 * candidate :], scales[candidate])
            free[count], scores[hit] = hit, share * hits.scores[hit]
            count += share >= hits.least_shares[hit]
        while count:
            best, left = free[0], 0
            for at in range(count):
                best = free[at] if scores[free[at]] > scores[best] else best
            for at in range(count):
                free[left] = hit = free[at]
                left += hits.queries[hit] != hits.queries[best] and hits.targets[hit] != hits.targets[best]
            chosen[filled], filled, count = best, filled + 1, left
        offsets[candidate + 1] = filled


def _greatest_by(groups: Array, values: Array) -> Array:
    """Return, for each value, the greatest of its group."""
    greatest = np.zeros(groups.max(initial=0) + 1)
    np.maximum.at(greatest, groups, values)
    return greatest[groups]


class _Search:
    def __init__(self, table: HitTable, complexes: ComplexPairs) -> None:
        self.found, self.chains, self.complexes = table.alignments, ChainPairs.of(table), complexes
        self.scales = tm_scale(complexes.lengths.min(axis=1))
        self.pairs = np.repeat(np.arange(len(self.scales)), np.diff(complexes.offsets))
        paired, shorter = paired_atoms(self.found, self.chains), np.minimum(*(side.lengths for side in self.chains))
        self.chain_scales = tm_scale(shorter)
        self.own_scores, _, self.own_motions = superpose(paired, self.chain_scales, QUICK)
        queries, targets = (
            np.unique(self.pairs << 32 | table.records(side)[1], return_inverse=True)[1] for side in ("query", "target")
        )
        alike = self.own_scores >= SAME_FOLD * shorter
        is_sole = alike.copy()
        for chains in (queries, targets):
            is_leading = alike & (self.found.scores >= RIVAL_SHARE * _greatest_by(chains, alike * self.found.scores))
            is_sole &= is_leading & (np.bincount(chains, is_leading)[chains] == 1)
        self.hits = ChainHits(
            queries,
            targets,
            refine(paired, self.scales[self.pairs], self.own_motions, 0)[0],
            np.ascontiguousarray(self.own_motions[:, :9]),
            paired.centres,
            _spreads(paired),
            np.where(is_sole, 0, LEAST_SHARE),
        )

    def starts(self) -> Array:
        """Return the hits that may be starts, by pair of complexes, and best query chain first.

        The starts of one query chain lead to different assignments, so few are wasted on a symmetric complex.
        """
        scores = self.own_scores * self.complexes.significant
        of_query = _greatest_by(self.hits.queries, scores)
        best = np.maximum(of_query, _greatest_by(self.hits.targets, scores))
        chosen = np.flatnonzero(self.complexes.significant & (scores >= START_SHARE * best))
        return chosen[np.lexsort((-scores[chosen], self.hits.queries[chosen], -of_query[chosen], self.pairs[chosen]))]

    def _in_runs(self, candidates: _Candidates) -> Iterator[_Candidates]:
        """Yield the candidates in runs of a bounded number of residues."""
        rows = np.arange(len(candidates.pairs))
        runs = split_by_size(rows, self.complexes.lengths[candidates.pairs, 0], _RESIDUES_AT_ONCE)
        return map(candidates.take, runs or [rows])

    def superposed(self, candidates: _Candidates, steps: int) -> _Candidates:
        """Improve each candidate's motion for all of its chains together."""
        parts = []
        for some in self._in_runs(candidates):
            paired = paired_atoms(self.found.take(some.hits), self.chains.take(some.hits), some.offsets)
            scores, motions = refine(paired, self.scales[some.pairs], some.motions, steps)
            parts.append(some._replace(scores=scores, motions=motions))
        return _Candidates.join(parts)

    def grown_from(self, starts: Array) -> _Candidates:
        candidates = _Candidates(
            self.pairs[starts], starts, np.arange(len(starts) + 1), 0.0 * starts, self.own_motions[starts]
        )
        for _ in range(MATCHINGS):
            ranges = self.complexes.offsets[candidates.pairs[:, None] + [0, 1]]
            hits, offsets = match_chains(self.hits, ranges, candidates.motions, self.scales[candidates.pairs])
            candidates = candidates._replace(hits=hits, offsets=offsets).take(np.flatnonzero(np.diff(offsets)))
            candidates = _distinct(self.superposed(candidates, 3))
        return candidates

    def realigned(self, candidates: _Candidates, tracks: Sequence[Track]) -> tuple[_Candidates, Matches]:
        """Realign the chains, and superpose them once more. The new candidates' `hits` are rows of the matches."""
        sides, parts, matches, done = self.complexes.sides, [], [], 0
        scoring = last_scoring(tracks, *(side.records for side in sides))
        for some in self._in_runs(candidates):
            placement = Placement(
                sides, some.pairs, self.complexes.lengths[some.pairs].min(axis=1), some.motions, scoring
            )
            chains = np.column_stack([side.of_hit[some.hits] for side in sides])
            new = placement.realigned(
                Matches(some.owners, chains, self.found.take(some.hits)), self.own_motions[some.hits]
            )
            offsets = np.searchsorted(new.owners, np.arange(len(some.pairs) + 1))
            paired = paired_atoms(new.found, chain_pairs(sides, new.chains), offsets)
            scores, motions = refine(paired, self.scales[some.pairs], some.motions, LAST_STEPS)
            parts.append(_Candidates(some.pairs, done + np.arange(offsets[-1]), offsets, scores, motions))
            matches.append(new)
            done += offsets[-1]
        return _Candidates.join(parts), Matches.join(matches)

    def chain_scores(self, candidates: _Candidates) -> Array:
        """Return the score of each pair of chains under its candidate's motion."""
        paired = paired_atoms(self.found.take(candidates.hits), self.chains.take(candidates.hits))
        return refine(paired, self.chain_scales[candidates.hits], candidates.motions[candidates.owners], 0)[0]


def _spreads(paired: Paired) -> Array:
    borders = np.column_stack([paired.offsets[:-1], (paired.offsets[:-1] + paired.offsets[1:]) // 2]).ravel()
    return np.add.reduceat(paired.points**2, borders)[::2] / paired.counts.clip(1)


def _distinct(candidates: _Candidates, chains: Array | None = None) -> _Candidates:
    """Keep the best of the candidates that match the same chains, sorted by pair of complexes and best first.

    `chains` has a row for each hit, and is needed if two hits may join the same chains.
    """
    matched = candidates.hits if chains is None else chains[candidates.hits]
    firsts, offsets = dict[bytes, int](), candidates.offsets.tolist()
    for index in np.lexsort((-candidates.scores, candidates.pairs)).tolist():
        firsts.setdefault(matched[offsets[index] : offsets[index + 1]].tobytes(), index)
    return candidates.take(np.array(list(firsts.values()), np.int64))


def _near_the_best(candidates: _Candidates) -> _Candidates:
    best = _greatest_by(candidates.pairs, candidates.scores)
    return candidates.take(np.flatnonzero(candidates.scores >= REPORTED_SHARE * best))


def _hits_between(complexes: ComplexPairs, chains: Array) -> Array:
    """Return the hit of each pair of chains, or -1."""
    query, target = complexes.sides
    known, wanted = query.of_hit << 32 | target.of_hit, chains[:, 0] << 32 | chains[:, 1]
    hits = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    return np.where(known[hits] == wanted, hits, -1)


def assign_chains(table: HitTable, complexes: ComplexPairs, tracks: Sequence[Track]) -> Assignments:
    if not len(table):
        none = np.zeros((0, 2))
        return Assignments(np.zeros(0, int), np.zeros(1, int), none, np.zeros((0, 12)), none, np.zeros(0))
    search, parts = _Search(table, complexes), []
    waiting = search.starts()
    for count in STARTS_BY_ROUND:
        now = np.arange(len(waiting)) - np.searchsorted(search.pairs[waiting], search.pairs[waiting]) < count
        parts.append(grown := search.grown_from(waiting[now]))
        superposed = search.chain_scores(grown) >= search.own_scores[grown.hits] / 2
        if not len(waiting := waiting[~now & ~np.isin(waiting, grown.hits[superposed])]):
            break
    found, matches = search.realigned(_near_the_best(_distinct(_Candidates.join(parts))), tracks)
    found = _near_the_best(_distinct(found, matches.chains))
    matches = matches.take(found.hits)._replace(owners=found.owners)
    query, target = chains = chain_pairs(complexes.sides, matches.chains)
    paired = paired_atoms(matches.found, chains)
    chain_scores, _ = refine(paired, tm_scale(target.lengths), found.motions[found.owners], 0)
    return Assignments(
        _hits_between(complexes, matches.chains),
        found.offsets,
        found.scores[:, None] / complexes.lengths[found.pairs],
        found.motions,
        chain_scores[:, None] / np.column_stack([query.lengths, target.lengths]),
        interfaces.interface_lddts(complexes.sides, found.pairs, matches),
        matches.found,
        matches.chains,
    )
