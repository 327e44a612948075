"""Align the chains of assignments again, by what lies near under each assignment's superposition.

Letters tell little about a peptide or a redesigned chain, so its local alignment may be out of register, or missing.
Its place in the complex tells more. Chains are counted as `ComplexChains` counts them.
"""

from typing import NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import Alignments, ComplexChains, concatenate_ranges
from kinseek_alphabets.structure import coordinates, nearness
from kinseek_alphabets.structure.coordinates import ChainPairs, Chains
from kinseek_alphabets.structure.nearness import Scoring
from kinseek_alphabets.structure.superposition import Paired, paired_atoms, refine, tm_scale
from kinseek_alphabets.structure.tmalign import MOST_CELLS, pairing_reach

LEAST_SCALE = 3.0
"""A peptide's own d0 is 0.5 Angstrom, which is too strict to judge whether it lies in place."""
SAME_PLACE = 0.4
"""Two chains lie in the same place if their fit is this share of the shorter one's length."""
DISPLACED = 0.5
"""Chains that fit less than this share as well as under their own superposition keep their local alignment.

Nearness would only pair their residues by chance, and hide a wrong docking.
"""
COMPLETE = 0.9
"""A local alignment that pairs all of the shorter chain, with this mean fit, has nothing to gain."""
CENTRE_MARGIN = 5.0
"""Chains may lie in one place if their centres are within the larger radius of gyration, plus this many Angstrom."""


class Matches(NamedTuple):
    """These are pairs of chains, each of some assignment."""

    owners: Array
    chains: Array
    """This has the shape (matches, 2): the query's chain, and the target's."""
    found: Alignments

    def take(self, chosen: Array) -> "Matches":
        return Matches(self.owners[chosen], self.chains[chosen], self.found.take(chosen))

    @staticmethod
    def join(parts: "list[Matches]") -> "Matches":
        owners, chains, found = zip(*parts, strict=True)
        return Matches(np.concatenate(owners), np.concatenate(chains), Alignments.join(found))


def chain_pairs(sides: tuple[ComplexChains, ...], chains: Array) -> ChainPairs:
    return ChainPairs(*(Chains.of(side.records, side.places[own]) for side, own in zip(sides, chains.T, strict=True)))


def one_to_one(queries: Array, targets: Array, scores: Array) -> Array:
    """Return the indices of the pairs that a greedy matching takes, which goes from the highest score down."""
    waiting, taken = np.argsort(-scores, kind="stable"), np.zeros(len(scores), bool)
    while len(waiting):
        firsts = (np.unique(side[waiting], return_index=True)[1] for side in (queries, targets))
        taken[best := waiting[np.intersect1d(next(firsts), next(firsts))]] = True
        waiting = waiting[~np.isin(queries[waiting], queries[best]) & ~np.isin(targets[waiting], targets[best])]
    return np.flatnonzero(taken)


def _spheres(side: ComplexChains) -> Array:
    """Return a row for each chain, with its centre and its radius of gyration."""
    points, offsets = coordinates.alpha_carbons(side.records).astype(float), side.records.offsets
    centres, squares = (np.add.reduceat(each, offsets[:-1]) / np.diff(offsets)[:, None] for each in (points, points**2))
    return np.column_stack([centres, np.sqrt((squares - centres**2).sum(axis=1).clip(0))])[side.places]


class Placement(NamedTuple):
    """The arrays have a row for each assignment. A fit is the sum of a TM-score, with the d0 of a pair of chains."""

    sides: tuple[ComplexChains, ...]
    pairs: Array
    """This is its pair of complexes."""
    lengths: Array
    """This is the length of the shorter complex."""
    motions: Array
    scoring: Scoring

    def realigned(self, assigned: Matches, own_motions: Array) -> Matches:
        """Return the matches after realignment, sorted. `own_motions` superpose each of the `assigned` by itself."""
        lengths = self._lengths(assigned.chains)
        paired = self._paired(assigned)
        fits, own_fits = (self._fits(assigned, paired, each) for each in (self.motions[assigned.owners], own_motions))
        is_complete = (paired.counts == lengths.min(axis=1)) & (fits >= COMPLETE * paired.counts)
        rows = np.flatnonzero(~is_complete & (lengths.prod(axis=1) <= MOST_CELLS))
        again, new_fits = self._aligned(assigned.owners[rows], assigned.chains[rows])
        in_place = np.flatnonzero(new_fits >= DISPLACED * own_fits[rows])
        kept = np.setdiff1d(np.arange(len(fits)), rows[in_place])
        matches = Matches.join([assigned.take(kept), again.take(in_place)])
        return self._with_chains_in_place(matches, np.concatenate([fits[kept], new_fits[in_place]]))

    def _with_chains_in_place(self, matches: Matches, fits: Array) -> Matches:
        """Let the chains that have no partner in their place be matched with those that lie there."""
        is_settled = fits >= SAME_PLACE * self._lengths(matches.chains).max(axis=1)
        others, other_fits = self._aligned(*self._neighbours(matches, is_settled))
        in_place = np.flatnonzero(other_fits >= SAME_PLACE * self._lengths(others.chains).min(axis=1))
        matches, fits = Matches.join([matches, others.take(in_place)]), np.concatenate([fits, other_fits[in_place]])
        queries, targets = matches.owners << 32 | matches.chains.T
        chosen = one_to_one(queries, targets, fits)
        return matches.take(chosen[np.argsort(queries[chosen])])

    def _neighbours(self, matches: Matches, is_settled: Array) -> tuple[Array, Array]:
        """Return the owners and the chains of the pairs that are near each other, but neither settled nor matched."""
        keys = matches.owners << 32 | matches.chains.T
        (owners, queries), (target_owners, targets) = (
            self._chains_except(side, own[is_settled]) for side, own in zip(self.sides, keys, strict=True)
        )
        own, other = _spheres(self.sides[0])[queries], _spheres(self.sides[1])[targets]
        motions = self.motions[target_owners]
        other[:, :3] = (motions[:, :9].reshape(-1, 3, 3) * other[:, None, :3]).sum(axis=2) + motions[:, 9:]
        first, stop = (np.searchsorted(target_owners, owners, side) for side in ("left", "right"))
        i = np.repeat(np.arange(len(owners)), stop - first)
        j = concatenate_ranges(first, stop - first)
        is_near = np.linalg.norm(own[i, :3] - other[j, :3], axis=1) < np.maximum(own[i, 3], other[j, 3]) + CENTRE_MARGIN
        owners, chains = owners[i[is_near]], np.column_stack([queries[i[is_near]], targets[j[is_near]]])
        order = np.argsort(keys[0])
        rows = order[np.searchsorted(keys[0], owners << 32 | chains[:, 0], sorter=order).clip(max=len(order) - 1)]
        is_matched = (matches.owners[rows] == owners) & (matches.chains[rows] == chains).all(axis=1)
        wanted = ~is_matched & (self._lengths(chains).prod(axis=1) <= MOST_CELLS)
        return owners[wanted], chains[wanted]

    def _chains_except(self, side: ComplexChains, keys: Array) -> tuple[Array, Array]:
        """Return each assignment's chains on one side, with their owners, but for the `keys`: `owner << 32 | chain`."""
        counts = np.diff(side.offsets)[self.pairs]
        owners = np.repeat(np.arange(len(counts)), counts)
        chains = concatenate_ranges(side.offsets[self.pairs], counts)
        is_free = ~np.isin(owners << 32 | chains, keys)
        return owners[is_free], chains[is_free]

    def _aligned(self, owners: Array, chains: Array) -> tuple[Matches, Array]:
        """Align these pairs of chains by nearness. Return them with their fits."""
        lengths, motions = self.lengths[owners], self.motions[owners]
        found = nearness.align(
            chain_pairs(self.sides, chains),
            motions,
            tm_scale(lengths).clip(LEAST_SCALE),
            self.scoring,
            pairing_reach(lengths),
        )
        matches = Matches(owners, chains, found)
        return matches, self._fits(matches, self._paired(matches), motions)

    def _lengths(self, chains: Array) -> Array:
        return np.column_stack([side.lengths for side in chain_pairs(self.sides, chains)])

    def _paired(self, matches: Matches) -> Paired:
        return paired_atoms(matches.found, chain_pairs(self.sides, matches.chains))

    def _fits(self, matches: Matches, paired: Paired, motions: Array) -> Array:
        return refine(paired, tm_scale(self._lengths(matches.chains).min(axis=1)).clip(LEAST_SCALE), motions, 0)[0]
